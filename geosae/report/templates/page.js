// What the map and the table share. Text only ever enters the page through text nodes.
const data = JSON.parse(document.getElementById("report-data").textContent);
const byId = (id) => document.getElementById(id);
const listeners = [];
let indicator;

function choose(position) {
  indicator = data.indicators[position];
  for (const part of document.querySelectorAll("[data-indicator]")) {
    part.hidden = Number(part.dataset.indicator) !== position;
  }
  listeners.forEach((listener) => listener());
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const formats = [];
function number(value, decimals = 0, unit = "") {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  formats[decimals] ??= new Intl.NumberFormat("en", digits);
  return value === null ? "–" : formats[decimals].format(value) + unit;
}

const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

// Each figure that an area has: its label, its values, and how one is written.
function figures() {
  const { columns, decimals, unit, group, threshold } = indicator;
  const measured = (value) => number(value, decimals, unit);
  const percent = (places) => (value) => (value === null ? "–" : number(100 * value, places, "%"));
  const chance = (value) => (value === 1 ? ">99%" : value === 0 ? "<1%" : percent(0)(value));
  const range = (ends, write) => (value, area) =>
    value === null ? "–" : `${write(value)} to ${write(ends[area])}`;
  const whole = (value) => number(value);
  return [
    ["Estimate", columns.estimate, measured],
    ["95% interval", columns.lower, range(columns.upper, measured)],
    ["CV", columns.cv, percent(1)],
    ["Reliability", columns.reliability, capitalised],
    ["Rank", columns.rank, whole],
    ["Rank interval", columns.rank_lower, range(columns.rank_upper, whole)],
    [`Chance in ${group}`, columns.chance_poorest, chance],
    [`Chance above ${threshold}`, columns.chance_above, chance],
    ["Direct estimate", columns.direct, measured],
    ["Sample", data.areas.n, whole],
    ["Population", data.areas.population, whole],
    [indicator.name === "headcount" ? "Poor people" : "People affected", columns.people, whole],
  ]
    .filter(([, values]) => values?.some((value) => value !== null))
    .map(([label, values, write]) => ({ label, values, write }));
}

byId("indicator").addEventListener("change", (event) => choose(Number(event.target.value)));

// On paper the long table is an annex, and nothing can be unfolded.
addEventListener("beforeprint", () => {
  byId("methods").after(byId("estimates"));
  document.querySelectorAll("details").forEach((details) => (details.open = true));
});
addEventListener("afterprint", () => byId("ranking").after(byId("estimates")));
