"""The warning for new rows that lie far outside those that were fitted."""

from __future__ import annotations

from operator import lt
from typing import Any

import numpy as np

from rsim._data.arrays import row_blocks
from rsim._data.block import Block
from rsim._data.frames import is_pandas
from rsim._data.wording import listing
from rsim._inference.parameters import Parameters
from rsim._native import native
from rsim._native.records import as_floats
from rsim._terms.sparse import HORIZON
from rsim._typing import Floats
from rsim._warnings import warn

# The warning names this many of the furthest rows.
MOST_NAMED = 5


def warn_if_far(parameters: Parameters, block: Block, index: Floats, X: Any) -> None:
    """Warn of the columns with values far outside their ranges, or else of such an index.

    `X` serves to name rows.
    """
    if block.n_rows and not _warn_of_columns(parameters, block, X):
        link = parameters.fit.link
        low, high, margin = link.knots.item(0), link.knots.item(-1), HORIZON * link.reach
        (least,), (greatest,) = native.ranges(index[:, None]).tolist()
        if least < low - margin or greatest > high + margin:
            beyond = np.maximum(low - index, index - high)
            warn(
                f"{_rows(beyond - margin, X)} far beyond the fitted range of the index, by up to "
                f"{beyond.max() / link.reach:.3g} standard deviations, where the link is only "
                "levelled off. Check the values and units there."
            )


def _warn_of_columns(parameters: Parameters, block: Block, X: Any) -> bool:
    if (limits := parameters.limits) is None:
        return False
    # As lists, since a single quote would feel every call of NumPy.
    numbers, (lows, highs) = block.numbers, limits.tolist()
    for rows in row_blocks(*numbers.shape):  # without a copy of the whole matrix
        least, greatest = native.ranges(as_floats(numbers[rows])).tolist()
        if any(map(lt, least, lows)) or any(map(lt, highs, greatest)):
            break
    else:
        return False
    is_far = (numbers.min(axis=0) < limits[0]) | (numbers.max(axis=0) > limits[1])
    low, high = limits[:, is_far]
    beyond = np.maximum(low - numbers[:, is_far], numbers[:, is_far] - high) / (high - low)
    names = [parameters.terms.numbers[k].name for k in np.flatnonzero(is_far)]
    warn(
        f"{_rows(beyond.max(axis=1), X)} far beyond the fitted range of {listing(names)}, where "
        "the prediction is only an extrapolation. Check the values and units there."
    )
    return True


def _rows(beyond: Floats, X: Any) -> str:
    """A sentence's subject and verb: the rows where `beyond` is above 0, furthest first."""
    far = np.flatnonzero(beyond > 0)
    worst = far[np.argsort(-beyond[far], kind="stable")[:MOST_NAMED]]
    labels = (X.index[worst] if is_pandas(X) else worst).tolist()
    names = listing(labels) + " (counted from 0)" * (labels == worst.tolist())
    more = f" and {len(far) - len(worst):,} more" if len(far) > len(worst) else ""
    return f"row {names} lies" if len(far) == 1 else f"rows {names}{more} lie"
