// The map. Shapes come already projected, in whole steps from the south-west corner.
{
  const { shapes } = data;
  const [width, height] = shapes.size;
  const border = Math.max(0.15, Math.min(0.7, 8 / Math.sqrt(shapes.areas.length)));
  const looks = {
    area: { color: "#6b6257", weight: border, fillOpacity: 1, smoothFactor: 0.3 },
    hatch: { stroke: false, fillColor: "url(#hatch)", fillOpacity: 0.75, interactive: false },
    region: { color: "#1d2733", weight: 1.2, fill: false, interactive: false, smoothFactor: 0.3 },
    chosen: { color: "#0b62a4", weight: 3, fill: false, interactive: false, pane: "chosen" },
  };
  let viewName = "estimate";

  function decoded(rings) {
    return rings.map((steps) => {
      const points = [];
      for (let i = 0, x = 0, y = 0; i < steps.length; i += 2) {
        points.push([(y += steps[i + 1]), (x += steps[i])]);
      }
      return points;
    });
  }

  const [areas, regions] = [shapes.areas.map(decoded), shapes.regions.map(decoded)];
  const bounds = L.latLngBounds([0, 0], [height, width]);
  const distance = (a, b) => L.CRS.Simple.distance(a, b) * shapes.metresPerStep;
  const map = L.map("map", {
    crs: L.extend({}, L.CRS.Simple, { distance }),
    attributionControl: false,
    minZoom: -9,
    maxZoom: 0,
    zoomSnap: 0,
    maxBounds: bounds.pad(1),
    // The page must still scroll past the map, until the reader turns to it.
    scrollWheelZoom: false,
    dragging: !L.Browser.mobile,
  });
  const fit = () => map.fitBounds(bounds, { padding: [14, 14], animate: false });
  fit();
  map.on("resize", fit);
  map.on("click", () => map.scrollWheelZoom.enable());
  map.on("mouseout", () => map.scrollWheelZoom.disable());
  map.on("zoomend", () => {
    if (L.Browser.mobile) map.dragging[map.getBounds().contains(bounds) ? "disable" : "enable"]();
  });
  map.createPane("chosen").style.cssText = "z-index: 450; pointer-events: none";
  L.control.scale({ imperial: false }).addTo(map);
  const home = element("a", { href: "#", title: "Show the whole map", role: "button" }, "⌂");
  map.zoomControl.getContainer().append(home);
  L.DomEvent.on(home, "click", L.DomEvent.stop).on(home, "click", fit);

  const chosen = L.polygon([], looks.chosen).addTo(map);
  const polygons = areas.map((rings, area) =>
    L.polygon(rings, { ...looks.area, className: "area" })
      .bindTooltip(() => element("bdi", {}, data.areas.name[area]), { sticky: true })
      .on("mouseover click", () => describe(area))
      .addTo(map),
  );
  const marks = L.layerGroup().addTo(map);
  regions.forEach((rings) => L.polygon(rings, looks.region).addTo(map));

  let described = null;
  function describe(area) {
    described = area;
    if (area === null) {
      const hint = "Point at an area, or tap it, to see its figures.";
      return byId("details").replaceChildren(element("p", { className: "note" }, hint));
    }
    chosen.setLatLngs(areas[area]);
    const region = data.areas.region?.[area];
    const rows = figures().map(({ label, values, write }) =>
      element("div", {}, element("dt", {}, label), element("dd", {}, write(values[area], area))),
    );
    byId("details").replaceChildren(
      element("h4", {}, element("bdi", {}, data.areas.name[area])),
      element("p", { className: "note" }, region ? `Region: ${region}` : ""),
      element("dl", {}, ...rows),
    );
  }

  function drawLegend(view, marked) {
    const keys = view.labels.map((label, step) => [label, view.colours[step]]).reverse();
    if (view.classes.includes(-1)) keys.push(["No value", data.noValue]);
    if (marked.length) keys.push(["Unreliable", "var(--hatch)"]);
    const items = keys.map(([label, background]) => {
      const swatch = element("i", {});
      swatch.style.background = background;
      return element("li", {}, swatch, label);
    });
    byId("legend").replaceChildren(element("h4", {}, view.title), element("ul", {}, ...items));
  }

  // Paper has another width than the screen, so it gets a plain drawing that scales.
  function drawForPrint(colours, marked) {
    const scale = 700 / Math.max(width, height);
    const point = ([y, x]) => `${(x * scale).toFixed(1)} ${((height - y) * scale).toFixed(1)}`;
    const svg = byId("printed-map");
    const path = (rings, fill, { color = "none", weight = 0 }) => {
      const node = document.createElementNS(svg.namespaceURI, "path");
      const d = rings.map((ring) => `M${ring.map(point).join("L")}Z`).join("");
      const attributes = { d, fill, stroke: color, "stroke-width": weight };
      Object.entries(attributes).forEach((pair) => node.setAttribute(...pair));
      svg.append(node);
    };
    svg.setAttribute("viewBox", `-2 -2 ${width * scale + 4} ${height * scale + 4}`);
    svg.replaceChildren();
    areas.forEach((rings, area) => path(rings, colours[area], looks.area));
    marked.forEach((area) => path(areas[area], "url(#hatch)", {}));
    regions.forEach((rings) => path(rings, "none", looks.region));
  }

  function draw() {
    if (!(viewName in indicator.views)) viewName = "estimate";
    const view = indicator.views[viewName];
    const colours = view.classes.map((step) => view.colours[step] ?? data.noValue);
    polygons.forEach((polygon, area) => polygon.setStyle({ fillColor: colours[area] }));
    // The grades are of the estimates, and say nothing of the direct ones.
    const marking = byId("mark").checked && viewName !== "direct";
    const isMarked = (area) => marking && indicator.columns.reliability[area] === "unreliable";
    const marked = [...areas.keys()].filter(isMarked);
    marks.clearLayers();
    marked.forEach((area) => L.polygon(areas[area], looks.hatch).addTo(marks));
    const labels = { poorest: capitalised(indicator.group), above: `Above ${indicator.threshold}` };
    for (const button of byId("views").children) {
      button.hidden = !(button.value in indicator.views);
      button.textContent = labels[button.value] ?? button.textContent;
      button.setAttribute("aria-pressed", button.value === viewName);
    }
    drawLegend(view, marked);
    drawForPrint(colours, marked);
    describe(described);
  }

  byId("views").addEventListener("click", (event) => {
    viewName = event.target.value ?? viewName;
    draw();
  });
  byId("mark").addEventListener("change", draw);
  listeners.push(draw);
}
