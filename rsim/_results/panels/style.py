"""The look that the panels share, set on each Axes so that matplotlib's defaults stay alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rsim._results.text import shorten
from rsim._typing import Floats

# Told apart under the common kinds of colour blindness; the markers differ too.
ROWS, CURVE, OUTLIERS, LEVERAGE, GUIDE = "#7f95ab", "#0b4f8a", "#d55e00", "#7b3294", "#808080"
SECOND = "#009e73"  # for a second series beside the curve's
BARS, CAPTION = "#d3dae2", "#55626f"
SMALL = 8.5  # points, for ticks, legends and row labels
LABEL_WIDTH = 50  # characters in each of an axis label's two lines
KEY_COLUMNS, KEY_WIDTH = 3, 12  # the entries across a legend, and the characters of a level there


def frame(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    """Title the panel and label its axes."""
    _title(ax, title)
    label(ax, xlabel, ylabel)
    ax.spines[["top", "right"]].set_visible(False)


def label(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Label the panel's axes."""
    for axis, name in ((ax.xaxis, xlabel), (ax.yaxis, ylabel)):
        (text,), options = literal([name], 2 * LABEL_WIDTH)
        axis.set_label_text(text, fontsize=9.5, **options)
    ax.tick_params(which="both", labelsize=SMALL)


def legend(ax: Axes, artists: Sequence[Artist] = (), names: Sequence[str] = ()) -> None:
    """A key to these artists, or to whatever has a label. It goes under the title, where it can
    cover nothing."""
    texts, options = literal(list(names), KEY_WIDTH)
    if not artists:
        artists, texts = ax.get_legend_handles_labels()
    if count := len(texts):
        spacing: dict[str, Any] = {"handlelength": 1.3, "handletextpad": 0.4, "columnspacing": 1.2}
        spacing |= {"borderpad": 0, "borderaxespad": 0, "labelspacing": 0.25}
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.025)}
        # Names are set afterwards, since matplotlib hides any that starts with an underscore.
        blanks = [" "] * count
        key = ax.legend(
            artists, blanks, ncols=KEY_COLUMNS, fontsize=SMALL, frameon=False, **place, **spacing
        )
        for entry, text in zip(key.get_texts(), texts, strict=True):
            entry.set(text=text, **options)
        _title(ax, ax.get_title("left"), 11 + 11 * -(-count // KEY_COLUMNS))


def message(ax: Axes, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GUIDE, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def guide(
    ax: Axes, *, x: float | None = None, y: float | None = None, dashed: bool = False
) -> None:
    """A faint line across the panel."""
    look: dict[str, Any] = {"color": GUIDE, "lw": 0.8, "ls": (0, (4, 3)) if dashed else "-"}
    if x is not None:
        ax.axvline(x, zorder=1.5, **look)
    if y is not None:
        ax.axhline(y, zorder=1.5, **look)


def plain_log_ticks(axis: Axis, low: float, high: float, most: int = 10) -> None:
    """Label a logarithmic axis with round numbers written out, however short its range."""
    decades = math.log10(high / low)
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        choices = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
        steps = next((each for each in choices if len(each) * decades < most), (1,))
        axis.set_major_locator(LogLocator(subs=steps, numticks=most + 2 * (len(steps) > 1)))
    axis.set_major_formatter(FuncFormatter(plain_tick))
    axis.set_minor_locator(NullLocator())


def plain_tick(value: float, _: object = None) -> str:
    """A tick's label, written out."""
    return f"{value:,.10g}" if abs(value) < 1e8 else f"{value:.4g}"


def effect_axis(ax: Axes, limits: Floats, is_ratio: bool) -> None:
    """Set a y axis of differences or of ratios, with a line where there is no effect."""
    low, high = limits.tolist()
    if is_ratio:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis, low, high, 8)
    ax.set_ylim(low, high)
    guide(ax, y=float(is_ratio))


def literal(texts: list[str], columns: int) -> tuple[list[str], dict[str, Any]]:
    """Printable texts cut to a width, and the options under which they are drawn as written.

    An installed font is found for characters that the usual one lacks. Any that no font has are
    spelt out as escapes, since empty boxes would make different names alike.
    """
    options: dict[str, Any] = {"parse_math": False, "usetex": False}
    lacking = {c for text in texts for c in text if not c.isascii()}
    families = list(rcParams["font.family"])
    fonts = font_manager.fontManager.ttflist
    others = sorted({font.name for font in fonts if (font.weight, font.style) == (400, "normal")})
    for family in [*families, *(name for name in others if not name.startswith("Last Resort"))]:
        if not lacking:
            break
        if found := _covered(family, lacking):
            lacking -= found
            options["fontfamily"] = families = list(dict.fromkeys([*families, family]))
    escapes = {ord(c): ascii(c)[1:-1] for c in lacking}
    return [shorten(text.translate(escapes), columns) for text in texts], options


def _title(ax: Axes, text: str, pad: float = 6) -> None:
    (text,), options = literal([text], LABEL_WIDTH)
    ax.set_title(text, loc="left", pad=pad, fontsize=11, fontweight="bold", **options)


def _covered(family: str, characters: set[str]) -> set[str]:
    try:
        wanted = font_manager.FontProperties(family=[family])
        font = font_manager.get_font(font_manager.findfont(wanted, fallback_to_default=False))
    except (OSError, RuntimeError, ValueError):  # listed, but removed since or unreadable
        return set()
    return {c for c in characters if font.get_char_index(ord(c))}
