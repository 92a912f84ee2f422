"""The tables of the summary and the page: coefficients, relativities, whole terms and totals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rsim._inference.components import Component
from rsim._inference.intervals import pvalues_of
from rsim._inference.validation import Totals
from rsim._results.document import Section
from rsim._results.findings import Estimates, Findings, is_large
from rsim._results.text import figure, plain, probability
from rsim._typing import Floats

# A table of estimates has at most this many decimals; smaller numbers get an exponent.
MOST_DECIMALS = 6


def estimate_sections(found: Findings) -> Iterator[Section]:
    """Every term that was kept, in the form that suits it."""
    parameters, estimates, modelled = found.parameters, found.estimates, found.modelled()
    terms = [t for t in parameters.components if t.is_kept or not parameters.settings.select]
    listed = [term for term in terms if not term.is_bent and not is_large(term)]
    factors = [term for term in listed if term.is_categorical and term in found.relativities]
    numbers, sections = [term for term in listed if term not in factors], []
    if "coef" in estimates:
        note = (
            "Only their proportions matter: the link sets the scale. Per SD: the move of the "
            "index, in its SDs, for one SD of the feature. P tests that it plays no part."
        )
        if np.count_nonzero(parameters.fit.coef) == 1:
            note = "The index has one feature, so its coefficient is fixed and has no test."
        if any(term.in_index and term not in numbers for term in terms):
            note += " The index's other terms follow, and to_frame() has all its coefficients."
        title = "Index coefficients (scaled to length 1)"
        sections.append(_coefficients(title, "coef", estimates["coef"], numbers, note))
    if "effects" in estimates:
        note = f"Mean change in {modelled} per unit, or SD, of the feature."
        title = "Effects (to set beside a GLM's coefficients)"
        sections.append(_coefficients(title, "effect", estimates["effects"], numbers, note))
    elif found.has_index:
        why = "Not shown: the link rises and falls, so its mean slope says little."
        sections.append(Section("Effects", [why]))
    if "linear_coef" in estimates:
        note = f"Change in {modelled} per unit, or SD, of the feature."
        title = "Linear part" if found.has_index else "Coefficients"
        sections.append(_coefficients(title, "coef", estimates["linear_coef"], listed, note))
    sections.append(relativity_section(found, factors, "Levels"))
    sections.append(_whole_terms(found, [term for term in terms if len(term.places) != 1]))
    return (section for section in sections if section.rows or section.paragraphs)


def relativity_section(found: Findings, terms: Iterable[Component], title: str) -> Section:
    """A line for each level of these terms, or for some values of each."""
    rows = []
    for term in terms:
        each = found.relativities[term]
        figures = each.with_bounds(0.95, found.parameters.family, found.uncertainty)
        _, counts, reference = each.margin
        decimals = 3 if found.is_multiplicative else _decimals(np.sqrt(each.variance))
        pvalues = pvalues_of("contrast", each.contrast, each.variance, found.uncertainty)
        for k, name in enumerate(found.value_names(term)):
            cells = [_fixed(value, decimals) for value in figures[k].tolist()]
            cells[1:] = ["reference", ""] if k == reference else cells[1:]
            rows.append(
                [name, *cells, "" if k == reference else probability(pvalues[k]), _count(counts[k])]
            )
    kind, verb = ("ratio", "over") if found.is_multiplicative else ("difference", "less")
    note = (
        f"The mean prediction if every row had that value, {verb} the same at the reference."
        + " It includes the loading." * found.parameters.settings.balance
    )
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
    shown = [k for k, place in enumerate(found.places.tolist()) if place in owners]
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


def _whole_terms(found: Findings, terms: list[Component]) -> Section:
    rows = []
    for term in terms:
        ends = ["-", "-"]
        if (each := found.relativities.get(term)) and (term.is_categorical or term.is_bent):
            values = each.with_bounds(0.95, found.parameters.family, found.uncertainty)[:, 0]
            ends = [figure(end, 3, zeros=True) for end in (values.min(), values.max())]
        p = term.pvalue(found.uncertainty)
        rows.append([plain(term.name), term.description, *ends, probability(p)])
    note = "P tests that the whole term plays no part."
    if found.relativities:
        kind = "ratios to" if found.is_multiplicative else "differences from"
        note += (
            f" Lowest and highest are among its relativities(): {kind} the reference level, or "
            "a number's median."
        )
    return Section("Curves and factors", (), ("", "term", "lowest", "highest", "P"), rows, [note])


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
