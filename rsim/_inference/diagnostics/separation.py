"""Doubts about effects that the data would make infinite: separated classes, and pure levels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rsim._inference.diagnostics.findings import Findings, higher_of_two, some_of
from rsim._typing import Floats, Ints, Mask
from rsim.families._count_laws import BinomialLaw
from rsim.families._law import ErrorLaw

# Shrinkage can leave rows on the wrong side of a boundary that exists. One is sought if they are
# no more than this many, and this share of the rarer class, and the numbers are at most as many.
FEW_WRONG, WRONG_SHARE = 30, 0.4
MAX_STEPS = 25
# A pure group's effect has run away once it is expected to hold this share of one exception.
RUNAWAY = 0.02


def separated_classes(findings: Findings) -> Iterator[str]:
    """Classes that the fit, or a plane through the numbers, tells apart without fail."""
    law, rows, counted = findings.law, findings.rows, findings.weights > 0
    if not isinstance(law, BinomialLaw):
        return
    y = rows.y[counted]
    is_wrong, rarer = y != (findings.a[counted] > 0), min(np.sum(y == 0), np.sum(y == 1))
    if not is_wrong.sum() < WRONG_SHARE * rarer or ((y > 0) & (y < 1)).any():
        return
    deviance = law.deviance(rows.y, findings.a, rows.precision)[counted]
    n_kept = np.count_nonzero(deviance[is_wrong] < findings.estimate.tuning**2)
    if n_kept == 0:
        but = f", but for {is_wrong.sum():,} that the fit rejects" * bool(is_wrong.any())
    elif max(n_kept, rows.x.shape[1]) <= FEW_WRONG and _is_separable(rows.x[counted], y == 1):
        but = ""
    else:
        return
    yield (
        f"the classes are separated: the columns tell every row's class{but}. So the size of the "
        "effects, their intervals and the probabilities near 0 and 1 are arbitrary. Check for a "
        "column that gives the class away, or add rows."
    )


def one_sided_levels(findings: Findings) -> Iterator[str]:
    """Those with one class alone, or only zeros, unless shrinkage holds their effects back."""
    law, rows = findings.law, findings.rows
    if isinstance(law, ErrorLaw) or findings.estimate.share < 1:
        return
    volume = findings.weights if rows.precision is None else findings.weights * rows.precision
    expected = findings.gamma * volume * law.information(findings.a)
    usual, is_binary = expected.sum() / volume.sum(), isinstance(law, BinomialLaw)

    def runaways(codes: Ints) -> list[int]:
        size, total, held = (np.bincount(codes, x) for x in (volume, volume * rows.y, expected))
        is_pure = (total == 0) | ((total == size) & is_binary)
        return list(np.flatnonzero(is_pure & (held < RUNAWAY * np.minimum(size * usual, 1))))

    found = [
        findings.level_name(term, k)
        for term, codes in findings.codes()
        for k in runaways(codes.astype(np.intp))
    ]
    for column, feature in zip(rows.x.T, findings.numbers, strict=True):
        if (flag := higher_of_two(column)) is not None and runaways(flag.astype(np.intp)):
            found.append(f"one value of {findings.names[feature]!r}")
    if found:
        yield (
            f"{some_of(found)}: separated from the other rows by holding only "
            f"{'one class' if is_binary else 'zeros'}, so the size of the effect and its interval "
            "are arbitrary. Merge such a level with another, or add rows."
        )


def _is_separable(x: Floats, is_one: Mask) -> bool:
    """Whether Newton's method on a logistic regression comes to a plane that parts the classes."""
    x = x / (abs(x).max(axis=0) + 1e-300)
    x = np.c_[np.ones(len(x)), x - x.mean(axis=0)] * np.where(is_one, 1.0, -1.0)[:, None]
    margin = np.zeros(len(x))
    for _ in range(MAX_STEPS):
        miss = BinomialLaw().mean(-margin)
        step = np.linalg.lstsq((x.T * (miss * (1 - miss))) @ x, miss @ x, rcond=None)[0]
        margin += (moves := x @ step)
        if margin.min() > 0 or abs(moves).max() < 0.01:
            break
    return bool(margin.min() > 0)
