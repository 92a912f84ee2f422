"""The form in which the rest of the package takes the rows of X."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsim._data.columns import Array, Mask

# The code of a level that the fit never saw.
UNSEEN = -1

# Columns are copied in runs of rows that stay in cache, but are long enough to repay a call.
_RUN_CELLS, _SHORTEST_RUN = 2**15, 1024


class Block(NamedTuple):
    """Some rows of X. Each part has its columns in the order of X, and may have none.

    Attributes
    ----------
    numbers : ndarray of shape (n, p)
        The numeric columns. An array that needs no encoding is here uncopied, in any real dtype
        and layout; anything else gives float64 in C order.
    codes : ndarray of int32, shape (n, f)
        The columns of categories, in C order: each row's place in `Encoding.levels`, so
        that 0 is the reference level.
    """

    numbers: Array
    codes: NDArray[np.int32]

    @classmethod
    def of_numbers(cls, numbers: Array) -> Block:
        """Wrap a matrix, without a copy."""
        return cls(numbers, np.empty((len(numbers), 0), np.int32))

    @classmethod
    def of_rows(cls, numbers: Array, codes: NDArray[np.int32] | None) -> Block:
        """Wrap the estimator's covariates, which have no codes if there is no factor."""
        return cls.of_numbers(numbers) if codes is None else cls(numbers, codes)

    @classmethod
    def of_columns(cls, numbers: list[Array], codes: list[Array], kept: Mask | None) -> Block:
        """Set the kept rows of some columns side by side."""
        rows = None if kept is None else np.flatnonzero(kept)
        n_rows = len((numbers or codes)[0] if rows is None else rows)
        return cls(_stack(numbers, rows, n_rows, np.float64), _stack(codes, rows, n_rows, np.int32))

    @property
    def n_rows(self) -> int:
        return len(self.codes)

    def take(self, rows: Any) -> Block:
        """Select rows: a slice gives views, and positions or a mask copies in the same order."""
        if isinstance(rows, slice):
            return Block(self.numbers[rows], self.codes[rows])
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows.astype(np.intp, copy=False)
        return Block(_take(self.numbers, rows), _take(self.codes, rows))


def _stack(columns: list[Array], rows: Array | None, n_rows: int, dtype: Any) -> Array:
    matrix = np.empty((n_rows, len(columns)), dtype)
    step = max(_RUN_CELLS // max(len(columns), 1), _SHORTEST_RUN)
    for first in range(0, n_rows, step):
        run = slice(first, first + step)
        taken = run if rows is None else rows[run]
        for target, column in zip(matrix[run].T, columns, strict=True):
            target[...] = column[taken]
    return matrix


def _take(matrix: Array, rows: Array) -> Array:
    if matrix.flags.f_contiguous:
        return matrix.T.take(rows, axis=1).T
    # `take` is the quicker, but would first copy an array that is not contiguous.
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix[rows]
