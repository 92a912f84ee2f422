"""Each feature's effect, with its interval."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rsim._inference.intervals import around
from rsim._results.findings import Findings, FittedRows, is_large
from rsim._results.panels import style
from rsim._results.text import plain

# More names than this cannot be read at a panel's height.
MOST_FEATURES = 18
EFFECT_WIDTH = 24
PER_SD, LEVEL, BEND = "number, per SD", "level", "curve, from median"
_LOOKS = {PER_SD: (style.CURVE, "o"), LEVEL: (style.SECOND, "D"), BEND: (style.LEVERAGE, "s")}


class EffectLine(NamedTuple):
    """One line of the panel."""

    name: str
    look: str
    centre: float
    lower: float
    upper: float


def draw(found: Findings, fitted: FittedRows, ax: Axes) -> None:
    """Draw the effects on one axis, the largest first.

    Where the link is far from monotone, the index's coefficients stand in for the effects.
    """
    if found.has_index and "effects" not in found.estimates:
        effects, title = list(_slopes(found, "coef", True)), "Index coefficients"
        label = "SDs of the index per SD of the feature\n(no effects: the link rises and falls)"
    else:
        effects = [*_slopes(found, "effects"), *_slopes(found, "linear_coef"), *_contrasts(found)]
        title, label = "Effects", f"change in {found.modelled(20)}, with 95% interval"
    shown = sorted(effects, key=lambda effect: -abs(effect.centre))[:MOST_FEATURES]
    if len(shown) < len(effects):
        title += f" (largest {len(shown)} of {len(effects):,})"
    for look, (colour, marker) in _LOOKS.items():
        if group := [(k, *effect[2:]) for k, effect in enumerate(shown) if effect.look == look]:
            y, centre, lower, upper = np.array(group).T
            ax.hlines(y, lower, upper, color=colour, lw=1.5)
            ax.plot(centre, y, marker, color=colour, ms=4.5, label=look)
    style.guide(ax, x=0)
    texts, options = style.literal([effect.name for effect in shown], EFFECT_WIDTH)
    ax.set_yticks(np.arange(len(shown)), texts, **options)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    ax.grid(axis="y", color=style.GUIDE, alpha=0.15, lw=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(axis="y", length=0)
    style.frame(ax, title, label, "")
    style.legend(ax)


def _slopes(found: Findings, of: str, of_any_term: bool = False) -> Iterator[EffectLine]:
    if (each := found.estimates.get(of)) is None:
        return
    figures = np.array([each.estimate, each.lower, each.upper]) * each.unit
    straight = {t.places[0] for t in found.parameters.terms.numbers if not t.is_bent}
    for k in np.flatnonzero(~each.idle):
        if of_any_term or each.places[k] in straight:
            yield EffectLine(plain(each.names[k]), PER_SD, *figures[:, k])


def _contrasts(found: Findings) -> Iterator[EffectLine]:
    """The effect of each level; or of a curve or a large factor, the lowest and the highest."""
    for term, each in found.relativities.items():
        margin, contrast, variance = each
        if not (term.is_kept and (term.is_categorical or term.is_bent)):
            continue
        if found.link_function == "logit":  # relativities compare probabilities, and not odds
            part, spread = term.along(found.uncertainty, margin.values, base=margin.reference)
            slope = found.tally.mean_slope if term.in_index else 1.0
            contrast, variance = slope * part, slope**2 * spread
        bounds, bulk = around(contrast, variance, 0.95, found.uncertainty), found.bulk(term)
        ends = set(bulk[[contrast[bulk].argmin(), contrast[bulk].argmax()]].tolist())
        for k in ends if is_large(term) or term.is_bent else range(len(contrast)):
            if k != margin.reference:
                name = found.value_name(term, margin.values[k])
                yield EffectLine(name, BEND if term.is_bent else LEVEL, contrast[k], *bounds[k])
