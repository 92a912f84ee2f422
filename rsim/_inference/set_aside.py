"""The warning for a fit that gives no weight to many rows, or to most of one level."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._data.design import Encoding
from rsim._estimation.result import Estimate
from rsim._native import native
from rsim._terms.kinds import Factor, Product
from rsim._typing import Mask

MANY = 0.1
# A level with fewer rows than this may lose most of them to ordinary outliers.
FEWEST_ROWS = 5
MOST_NAMED = 5
# A fifth of the index, or a level, is named if it holds this many times its share of the rows.
CROWDED = 2.0


def set_aside(estimate: Estimate, encoding: Encoding) -> Iterator[str]:
    """How many rows, where, and what to try."""
    totals, rows = estimate.link.sums.totals, estimate.rows
    trimmed = max(estimate.total - totals.size, 0.0) if estimate.tau is not None else 0.0
    if (
        trimmed < 1e-4 * estimate.objective.row_weight + 1e-9 * estimate.total
        and totals.rejected == 0
    ):
        return
    share = (totals.rejected + trimmed) / estimate.total
    if share > MANY:
        _, _, _, _, weight = native.terms(
            estimate.objective.loss, rows.y, rows.precision, estimate.placed[1]
        )
        remedy = "try smooth='auto' or another family" + (
            ", or trim=None" if trimmed > totals.rejected / 4 else ""
        )
        yield (
            f"{totals.rejected + trimmed:,.0f} of {estimate.total:,.0f} rows ({share:.0%}) are set "
            f"aside and have no weight in the fit: {_where(estimate, weight == 0, trimmed / estimate.total / share)}. "
            f"Look at them in diagnostics(). If they are sound, {remedy}; loss='deviance' keeps "
            "every response."
        )
    if lost := _lost_levels(estimate, encoding):
        more = f" and {len(lost) - MOST_NAMED:,} more" if len(lost) > MOST_NAMED else ""
        yield (
            f"most rows of {', '.join(lost[:MOST_NAMED])}{more} are set aside, so the effect there "
            "rests on few rows or none. Look at them in diagnostics(). If they are sound, move that "
            "column to `linear`, or fit the level apart."
        )


def _where(estimate: Estimate, rejected: Mask, trimmed_share: float) -> str:
    rows, (index, a) = estimate.rows, estimate.placed
    places = [f"{trimmed_share:.0%} of them for their covariates"] if trimmed_share >= 0.005 else []
    weights = rows.prior * rejected
    if weights.any():
        high = (
            native.terms(
                estimate.objective.loss._replace(tuning=np.inf, correction=None), rows.y, None, a
            )[2]
            > 0
        )
        above = (1 - trimmed_share) * weights[high].sum() / weights.sum()
        sides = ((above, "far above the fit"), (1 - trimmed_share - above, "far below it"))
        places += [f"{share:.0%} {side}" for share, side in sides if share >= 0.005]
        ends = np.quantile(index * estimate.in_units[1], [0.2, 0.8])
        for name, end in (
            ("lowest", index * estimate.in_units[1] < ends[0]),
            ("highest", index * estimate.in_units[1] > ends[1]),
        ):
            if (share := weights[end].sum() / weights.sum()) > CROWDED / 5:
                places.append(
                    f"{share:.0%} of the outlying responses in the {name} fifth of the index"
                )
    return ", ".join(places)


def _lost_levels(estimate: Estimate, encoding: Encoding) -> list[str]:
    """Each level, or rare value of a 0/1 column, with its counts."""
    (layout, _, values, *_), rows = estimate.link.state, estimate.rows
    _, seen, rejected = estimate.link.sums.vectors[:, len(values) :]
    least, found = FEWEST_ROWS * estimate.objective.row_weight, []
    trimmed = (
        None
        if rows.tau is None or estimate.tau is None
        else rows.counts * (rows.tau == 0) / estimate.share
    )
    for term in layout.terms:
        if isinstance(term, Factor) and not isinstance(term, Product):
            span = slice(layout.firsts[term.name], layout.firsts[term.name] + term.n_levels)
            extra = (
                0.0
                if trimmed is None
                else np.bincount(rows.codes[:, term.factor], trimmed, term.n_levels)
            )
            count, lost = seen[span] + extra, rejected[span] + extra
            levels = encoding.levels[encoding.column_names.index(term.name)]
            for k in ((lost > count / 2) & (count >= least)).nonzero()[0].tolist():
                found.append(
                    f"{term.name}[{levels[k]}]".__repr__() + f" ({lost[k]:,.0f} of {count[k]:,.0f})"
                )
    return found
