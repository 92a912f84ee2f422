"""Cross-validation splits, as weights on the rows of the working sample."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rsim._data.dataset import Dataset
from rsim._estimation.sampling.sample import Sample
from rsim._typing import Floats, Ints, Mask


class Split(NamedTuple):
    """The share of each row's frequency that trains, and the share that validates."""

    train: Floats
    test: Floats


def deal(order: Ints, n_folds: int) -> Iterator[Split]:
    """Deal the rows out in this order, one to each fold in turn."""
    fold = np.empty(len(order), np.intp)
    fold[order] = np.arange(len(order)) % n_folds
    for k in range(min(n_folds, len(order))):
        test = (fold == k).astype(np.float64)
        yield Split(1 - test, test)


def read_splits(cv: Any, X: Any, y: Any, dataset: Dataset) -> list[tuple[Ints, Ints]]:
    """The caller's splitter or list of splits, as positions among the input rows.

    A splitter that asks for groups is given the labels of `cluster`.
    """
    n_input = dataset.n_input
    remedy = (
        "Give a number of folds, a list of (train, test) rows, or a scikit-learn splitter, with "
        "`cluster` if it needs groups."
    )
    try:
        if isinstance(cv, str):
            raise TypeError
        pairs = [(train, test) for train, test in _split(cv, X, y, dataset)]
    except (TypeError, ValueError) as error:
        cause = f" ({error})" if hasattr(cv, "split") and str(error) else ""
        raise TypeError(f"cv is {cv!r:.60}, which gives no splits{cause}. {remedy}") from None
    if not pairs:
        raise ValueError(f"cv holds no splits. {remedy}")
    splits = [(_positions(train, n_input), _positions(test, n_input)) for train, test in pairs]
    for k, (train, test) in enumerate(splits):
        if len(train) == 0 or len(test) == 0 or np.isin(test, train).any():
            raise ValueError(
                f"split {k} of cv has an empty side, or a row on both sides. Give each split some "
                "rows to train on, and others to test."
            )
    return splits


def on_sample(splits: list[tuple[Ints, Ints]], sample: Sample, kept: Mask | None) -> list[Split]:
    """The caller's splits of the input rows, carried over to the working sample."""
    members = sample.members if kept is None else np.flatnonzero(kept)[sample.members]

    def share(positions: Ints) -> Floats:
        counts = sample.member_counts * np.isin(members, positions)
        return np.bincount(sample.merged_into, counts) / sample.rows.counts

    shares = [Split(share(train), share(test)) for train, test in splits]
    # Copies of a row must not validate each other: those that are tested leave the training side.
    usable = [Split(train * (test == 0), test) for train, test in shares if test.any()]
    usable = [split for split in usable if split.train.any()]
    if not usable:
        raise ValueError(
            "no split of cv has usable rows on both sides, once incomplete rows, rows of weight 0 "
            "and copies of the test rows are left out. Give larger splits, or a number of folds."
        )
    return usable


def _split(cv: Any, X: Any, y: Any, dataset: Dataset) -> Any:
    if not hasattr(cv, "split"):
        return cv
    routing = cv.get_metadata_routing() if hasattr(cv, "get_metadata_routing") else None
    if dataset.cluster is None or routing is None or not routing.consumes("split", ["groups"]):
        return cv.split(X, y)
    groups = np.full(dataset.n_input, dataset.cluster[0])  # rows that were dropped may go anywhere
    groups[slice(None) if dataset.kept is None else dataset.kept] = dataset.cluster
    return cv.split(X, y, groups=groups)


def _positions(rows: Any, n_input: int) -> Ints:
    array = np.asarray(rows)
    if array.dtype == np.bool_ and array.shape == (n_input,):
        return np.flatnonzero(array)
    if array.size and (
        array.ndim != 1 or array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= n_input
    ):
        raise ValueError(
            f"a split of cv names rows that X does not have. Use positions from 0 to {n_input - 1}."
        )
    return array.astype(np.intp)
