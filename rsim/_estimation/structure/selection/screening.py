"""What each column says by itself, in ways that neither outliers nor wild values can sway."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from rsim._estimation.objective.calibration import first_scale
from rsim._estimation.sampling.sample import stride
from rsim._native import native
from rsim._native.records import Rows
from rsim._terms.term import Term
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw

# In typical steps from the median, which is four standard deviations of a normal column.
REACH = 6.0
# Many outliers on one side blur the ranks, so this share of the rows at each end is asked too.
BULK = 0.7


def winsorised(x: Floats) -> Floats:
    """The low and high ends, centre and `per_unit` that keep a wild value from hiding a column."""
    some = x[:: stride(len(x))]
    centre = np.sort(some, axis=0)[len(some) // 2]
    steps = np.sort(abs(some - centre), axis=0)
    # The median of those that are not 0, so that a mostly constant column keeps its rare values.
    middle = np.minimum(((steps == 0).sum(axis=0) + len(steps)) // 2, len(steps) - 1)
    step = steps[middle, np.arange(x.shape[1])]
    step = np.where(step > 0, step, abs(x - centre).max(axis=0))
    step = np.where(step > 1e-15 * abs(centre) + 1e-100, step, 0.0)
    return np.array(
        [centre - REACH * step, centre + REACH * step, centre, (step > 0) / (step + (step == 0))]
    )


def scaled(x: Floats, limits: Floats) -> Floats:
    """The columns as `winsorised` has them."""
    low, high, centre, per_unit = limits
    z: Floats = (x.clip(low, high) - centre) * per_unit
    return z


def turns(z: Floats) -> list[Floats]:
    """An even and an odd function of winsorised columns, which show a curve with no trend."""
    return [np.cos(z.clip(-np.pi, np.pi)), np.sin(z.clip(-np.pi, np.pi))]


def explained(z: Floats, scores: Floats, shares: Floats) -> Floats:
    """For each column, its squared correlation with the scores."""
    z, scores = z - shares @ z, scores - shares @ scores
    products = (shares * scores) @ z
    found: Floats = products**2 / ((shares @ z**2) * (shares @ scores**2) + 1e-200)
    return found


def rank_terms(rows: Rows, terms: Terms, law: ErrorLaw | MeanLaw) -> list[Term]:
    """The terms, by how clearly the response's ranks rise, fall or turn with each."""
    scale, shares = first_scale(law, rows), rows.case_weight / rows.case_weight.sum()
    a = scale.level(rows) + (np.zeros(len(shares)) if rows.offset is None else rows.offset)
    loss = scale.convex_loss(rows, a)
    score = rows.y - a if isinstance(law, ErrorLaw) else native.terms(loss, rows.y, None, a)[2]
    _, place, counts = np.unique(score, return_inverse=True, return_counts=True)
    ranks, n_rows = (counts.cumsum() - counts / 2)[place], 1 / (shares @ shares)
    ranks -= shares @ ranks
    z = scaled(rows.x, winsorised(rows.x))
    shown = [explained(z, ranks, shares), explained(turns(z)[0], ranks, shares)]
    for side in (ranks, -ranks):
        bulk = shares * (side <= np.quantile(side, BULK))
        shown.append(explained(z, ranks, bulk / bulk.sum()) * bulk.sum())
    by_number = np.max(shown, axis=0)

    def chance(term: Term) -> float:
        column, n_levels = term.axes[0]
        if not n_levels:
            return float(chdtrc(1, n_rows * by_number[column]))
        assert rows.codes is not None
        codes = rows.codes[:, column]
        sums, sizes = np.bincount(codes, shares * ranks), np.bincount(codes, shares)
        share = (sums**2 / (sizes + 1e-200)).sum() / (shares @ ranks**2 + 1e-200)
        return float(chdtrc(max(np.count_nonzero(sizes) - 1, 1), n_rows * share))

    return sorted(terms, key=chance)
