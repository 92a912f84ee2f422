"""The tables of the summary and the page: terms, coefficients, relativities and totals."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.wording import counted
from rsim._inference.components import Component
from rsim._inference.intervals import pvalues_of
from rsim._inference.validation import Totals
from rsim._results.document import Section
from rsim._results.findings import Estimates, Findings, is_large
from rsim._results.prose import SIGNIFICANT
from rsim._results.text import figure, plain, probability
from rsim._typing import Floats, Ints

# A table of estimates has at most this many decimals; smaller numbers get an exponent.
MOST_DECIMALS = 6
# The summary has a line for this many terms, names this many more, and lists this many levels.
LISTED_TERMS, NAMED_TERMS, LISTED_LEVELS = 20, 120, 30
# No table is longer than this.
MOST_LINES = 400


def term_section(found: Findings) -> Section:
    """A line for each of the most important terms."""
    listed, others = found.ranked[:LISTED_TERMS], found.ranked[LISTED_TERMS:]
    ranges = [_range(found, term) for term in listed]
    greatest = max(found.importances.values(), default=0.0) or 1.0
    decimals = max(2 - math.floor(math.log10(greatest)), 0)
    rows = [
        [
            plain(term.name),
            _form(found, term, trend),
            _importance(found.importances[term.name], decimals),
            *ends,
            probability(found.pvalue(term)),
        ]
        for term, (trend, ends) in zip(listed, ranges, strict=True)
    ]
    kind = "as a ratio to" if found.is_multiplicative else "less"
    notes = [
        f"Importance is the standard deviation of the term's effect on {found.modelled()}."
        + (
            f" Lowest and highest are the mean prediction across its levels, or the middle 98% of "
            f"its values, {kind} that at its first level or its median."
        )
        * bool(found.relativities)
        + " P tests that the term plays no part."
    ]
    if others:
        names = ", ".join(plain(term.name) for term in others[:NAMED_TERMS])
        more = f" and {len(others) - NAMED_TERMS:,} more" * (len(others) > NAMED_TERMS)
        notes.insert(0, f"{counted(len(others), 'lesser term')}, in order: {names}{more}.")
    header = ("", "form", "importance", "lowest", "highest", "P")
    return Section("Terms, by importance", (), header, rows, notes, n_worded=2)


def estimate_sections(found: Findings) -> Iterator[Section]:
    """The coefficients of the listed terms that are straight, and the levels of small factors."""
    estimates, modelled = found.estimates, found.modelled()
    listed = [each for term in found.ranked[:LISTED_TERMS] for each in found.with_gaps(term)]
    listed = [t for t in listed if t.is_kept and (t.owner == t.name or _is_evident(found, t))]
    plain_terms = [term for term in listed if not term.is_bent and not is_large(term)]
    factors = [term for term in plain_terms if term.is_categorical and term in found.relativities]
    numbers = [term for term in plain_terms if term not in factors]
    if "effects" in estimates:
        note = f"Mean change in {modelled} per unit, or SD, of the feature."
        title = "Effects (to set beside a GLM's coefficients)"
        yield _coefficients(title, "effect", estimates["effects"], numbers, note)
    if "linear_coef" in estimates:
        note = f"Change in {modelled} per unit, or SD, of the feature."
        title = "Linear part" if found.has_index else "Coefficients"
        yield _coefficients(title, "coef", estimates["linear_coef"], numbers, note)
    n_levels = np.cumsum([term.n_levels for term in factors])
    n_listed = int(np.count_nonzero(n_levels <= LISTED_LEVELS))
    levels = relativity_section(found, factors[:n_listed], "Levels")
    more = ["relativities() has the other factors' levels."] * (n_listed < len(factors))
    yield levels._replace(notes=[*levels.notes, *more])
    # Beside a curve's or a factor's, coefficients that are scaled together say little.
    is_plain = all(term in numbers for term in listed if term.in_index)
    if "coef" in estimates and (is_plain or "effects" not in estimates):
        yield _index_coefficients(found, numbers)


def _index_coefficients(found: Findings, numbers: list[Component]) -> Section:
    note = (
        "Only their proportions matter: the link sets the scale. Per SD: the move of the index, in "
        "its SDs, for one SD of the feature."
    )
    if np.count_nonzero(found.parameters.fit.coef) == 1:
        note = "The index has one feature, so its coefficient is fixed and has no test."
    if "effects" not in found.estimates:
        note += " No effects are given: the link rises and falls, so its mean slope says little."
    title = "Index coefficients (scaled to length 1)"
    return _coefficients(title, "coef", found.estimates["coef"], numbers, note)


def _is_evident(found: Findings, term: Component) -> bool:
    return term.pvalue(found.uncertainty) < SIGNIFICANT


def _form(found: Findings, term: Component, trend: str) -> str:
    """What a term is, in few enough words for a table."""
    words = term.description.split(", ")
    if len(cycles := [word for word in words if word.endswith("cycle")]) > 1:
        words = [word for word in words if word not in cycles] + [f"{len(cycles)} cycles"]
    has_gaps = len(term.axes) == 1 and found.flag(term.axes[0]) is not None
    return trend + ", ".join(words + ["gaps"] * has_gaps)


def _range(found: Findings, term: Component) -> tuple[str, list[str]]:
    """Whether a number's relativities only rise or only fall, and the least and greatest."""
    if term.is_interaction or (each := found.relativities.get(term)) is None:
        return "", ["-", "-"]
    contrast = each.contrast[found.bulk(term)]
    ends, steps = np.array([contrast.min(), contrast.max()]), np.diff(contrast)
    trend = ""
    if not term.n_levels and not term.is_bent and steps.any():
        trend = "rising " if (steps >= 0).all() else "falling " if (steps <= 0).all() else ""
    ends = np.exp(np.minimum(ends, 700.0)) if found.is_multiplicative else ends
    return trend, [figure(end, 3, zeros=bool(end)) for end in ends.tolist()]


def _importance(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if decimals < MOST_DECIMALS and value < 1e5 else figure(value, 3)


def largest(counts: Floats) -> Ints:
    """The positions of as many of the largest counts as a table may have lines, in their order."""
    return np.sort(np.argsort(-counts, kind="stable")[:MOST_LINES])


def relativity_section(found: Findings, terms: list[Component], title: str) -> Section:
    """A line for each level of these terms, or for some values of each."""
    rows = []
    for term in terms:
        each = found.relativities[term]
        figures = each.with_bounds(0.95, found.parameters.family, found.uncertainty)
        counts, reference = each.margin.rows, each.margin.reference
        decimals = 3 if found.is_multiplicative else _decimals(np.sqrt(each.variance))
        pvalues = pvalues_of("contrast", each.contrast, each.variance, found.uncertainty)
        # A number's lines are evenly spaced among its values, and so keep its shape and its ends.
        spaced = np.linspace(0, len(counts) - 1, min(len(counts), MOST_LINES)).round().astype(int)
        for k in (largest(counts) if term.n_levels else np.union1d(spaced, reference)).tolist():
            name = found.value_name(term, each.margin.values[k])
            cells = [_fixed(end, decimals) for end in figures[k].tolist()]
            cells[1:] = ["reference", ""] if k == reference else cells[1:]
            rows.append(
                [name, *cells, "" if k == reference else probability(pvalues[k]), _count(counts[k])]
            )
    kind, verb = ("ratio", "over") if found.is_multiplicative else ("difference", "less")
    note = (
        f"The mean prediction if every row had that value, {verb} the same at the reference."
        + " It includes the loading." * found.parameters.settings.balance
    )
    if any(term.n_levels > MOST_LINES for term in terms):
        note += f" Only the {MOST_LINES} largest levels are listed; relativities() has them all."
    return Section(title, (), ("", kind, "[0.025", "0.975]", "P", "rows"), rows, [note])


def totals_section(title: str, group: str, totals: Totals, with_ratio: bool) -> Section:
    """Observed against predicted, with a last line for all the groups together."""
    sums = [
        np.append(each, each.sum()) for each in (totals.rows, totals.observed, totals.predicted)
    ]
    deviances = np.append(totals.deviance, np.average(totals.deviance, weights=totals.rows))
    counts, observed, predicted = sums
    with np.errstate(all="ignore"):
        gaps = observed / predicted if with_ratio else (observed - predicted) / counts
    columns = (
        [*map(plain, totals.labels), "all"],
        map(_count, counts),
        *([f"{v:,.0f}" if 1e3 <= abs(v) < 1e15 else figure(v) for v in each] for each in sums[1:]),
        [_fixed(gap, 3) if with_ratio else figure(gap, 3, True) for gap in gaps],
        [figure(deviance, zeros=True) for deviance in deviances],
    )
    gap = "observed / fitted" if with_ratio else "mean residual"
    header = (group, "rows", "observed", "fitted", gap, "mean deviance")
    return Section(title, (), header, list(zip(*columns, strict=True)))


def _coefficients(
    title: str, label: str, found: Estimates, terms: list[Component], note: str
) -> Section:
    owners = {place: term for term in terms for place in term.places.tolist()}
    positions = {place: k for k, place in enumerate(found.places.tolist())}
    shown = [positions[place] for place in owners if place in positions]
    numbers = np.column_stack([found.estimate, found.stderr, found.lower, found.upper])
    decimals = _decimals(found.stderr[shown])
    per_sd_decimals = _decimals((found.stderr * found.unit)[shown])
    rows = []
    for k in shown:
        if found.idle[k]:
            rows.append([plain(found.names[k]), "0", *["-"] * 5])
            continue
        estimate, *spread = _aligned(numbers[k].tolist(), decimals)
        stderr, *bounds = spread if found.stderr[k] > 0 else ["-"] * 3
        scaled = _aligned([found.per_sd[k], found.stderr[k] * found.unit[k]], per_sd_decimals)[0]
        scaled = "-" if owners[found.places[k]].n_levels else scaled
        p = probability(found.pvalue[k])
        rows.append([plain(found.names[k]), estimate, stderr, p, *bounds, scaled])
    notes = [note]
    if found.idle[shown].any():
        notes.append("A bare 0 marks a feature that is constant, or a combination of others.")
    header = ("", label, "std err", "P>|t|", "[0.025", "0.975]", "per SD")
    return Section(title, (), header, rows, notes)


def _count(rows: float) -> str:
    return f"{rows:,.0f}" if 10 <= rows < 1e12 else figure(rows, 2)


def _fixed(value: float, decimals: int) -> str:
    is_legible = value == 0 or 10.0**-decimals <= abs(value) < 1e5
    return f"{value:z.{decimals}f}" if is_legible else figure(value, 2)


def _decimals(stderr: Floats) -> int:
    """Enough decimals for two digits of each standard error that can have them."""
    usable = stderr[(stderr >= 10.0 ** (1 - MOST_DECIMALS)) & np.isfinite(stderr)]
    return max(1 - math.floor(math.log10(usable.min())), 1) if len(usable) else 3


def _aligned(row: list[float], decimals: int) -> list[str]:
    """An estimate, its error and any bounds, with the table's decimals if those suit them."""
    fixed = [f"{value:z.{decimals}f}" for value in row]
    resolved = (row[1] or abs(row[0])) >= 10.0 ** (1 - decimals)
    if resolved and max(map(len, fixed)) <= 10 and all(map(math.isfinite, row)):
        return fixed
    return [figure(value) for value in row]
