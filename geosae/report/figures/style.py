"""The look that all maps and charts share."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from matplotlib import font_manager, style

from geosae.report.figures.colours import INK, MUTED, RULE

_FONT = "DejaVu Sans"
_STYLE = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # a dollar sign in a user's text is a dollar sign
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "grid.color": RULE,
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.6,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "geosae",
    "pdf.fonttype": 42,
}


@contextmanager
def house_style(texts: Iterable[str] = ()) -> Iterator[None]:
    """Draw in one style, whatever the user's own, with fonts that can show `texts`."""
    with style.context(["default", _STYLE | {"font.family": _fonts_for("".join(texts))}]):
        yield


@contextmanager
def fonts_left_to_the_browser() -> Iterator[None]:
    """SVG keeps text as text, so a glyph that matplotlib lacks is no loss."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        yield


def _fonts_for(text: str) -> list[str]:
    families = [_FONT]
    missing = {ord(letter) for letter in text if ord(letter) > 127}
    if missing:
        missing -= _letters_of(font_manager.findfont(_FONT))
    installed = font_manager.fontManager.ttflist
    for font in sorted(installed, key=lambda font: ("Sans" not in font.name, font.name)):
        if not missing:
            break
        if font.weight != 400 or font.style != "normal" or "Last Resort" in font.name:
            continue
        if found := missing & _letters_of(font.fname):
            families.append(font.name)
            missing -= found
    return [*families, "sans-serif"]


def _letters_of(path: str) -> set[int]:
    try:
        return set(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return set()
