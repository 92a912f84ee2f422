"""Rows are paired by position. These checks notice when pandas' row labels say otherwise."""

from __future__ import annotations

from typing import Any

from rsim._data.series import is_pandas
from rsim._warnings import warn


def check_pairing(values: Any, labels: Any, name: str, owner: str = "X", *, strict: bool) -> None:
    """Warn of what `doubt_pairing` finds."""
    if doubt := doubt_pairing(values, labels, name, owner, strict=strict):
        warn(doubt)


def doubt_pairing(values: Any, labels: Any, name: str, owner: str, *, strict: bool) -> str | None:
    """Say how the row labels of `values` differ from `labels`, if both have any.

    Parameters
    ----------
    values : array-like
    labels : pandas.Index or None
    name, owner : str
        What messages call `values`, and the holder of `labels`.
    strict : bool
        Refuse the same labels in another order: one of the two was sorted alone.
    """
    if labels is None or not is_pandas(values) or len(values) != len(labels):
        return None
    own = values.index
    if own is labels or (own.nlevels == labels.nlevels and own.equals(labels)):
        return None
    # `equals` also tells apart some dtypes that hold the same labels.
    pairs = enumerate(zip(own, labels, strict=True))
    row = next((row for row, (left, right) in pairs if str(left) != str(right)), None)
    if row is None:
        return None
    if own.nlevels == labels.nlevels and own.isin(labels).all() and labels.isin(own).all():
        doubt = f"{name} has the row labels of {owner} in another order"
    else:
        strict, doubt = False, f"{name} has other row labels than {owner}"
    ours, theirs = (index[row : row + 1].tolist()[0] for index in (own, labels))
    doubt += (
        f", and rows are paired by position: its {ours!r} goes with {theirs!r}. Pass "
        f"{name}.loc[{owner}.index] to align them, or {name}.to_numpy() if the order is right."
    )
    if strict:
        raise ValueError(doubt)
    return doubt
