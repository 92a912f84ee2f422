"""Arrays in a file: lists of numbers, or packed bytes for a matrix too large to be read by eye."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np

from rsim._codecs.cursor import Cursor
from rsim._codecs.values import COUNT, FLAG, TEXT, Codec, is_number, list_of
from rsim._typing import Floats

# A matrix with more entries is packed. That is exact, and a covariance takes a quarter of the room.
MOST_LISTED = 4096


def vector(size: str = "", null: float | None = None) -> Codec:
    """Finite numbers, as many as every other array that names this size has.

    If `null` is given, null stands for it and for any other number that is not finite.
    """

    def write(values: Floats) -> list[float | None]:
        entries = np.asarray(values, np.float64).tolist()
        return [x if null is None or math.isfinite(x) else None for x in entries]

    def read(cursor: Cursor) -> Floats:
        cursor.require(isinstance(cursor.value, list), "a list of finite numbers")
        entries = cursor.value
        length = cursor.sizes.setdefault(size, len(entries)) if size else len(entries)
        sound = all(is_number(x) or (x is None and null is not None) for x in entries)
        cursor.require(sound and len(entries) == length, f"a list of {length} finite numbers")
        return np.array([null if x is None else x for x in entries], np.float64)

    return Codec(write, read)


def matrix(rows: str, columns: str) -> Codec:
    """Finite numbers, with two sizes that earlier fields have fixed."""

    def read(cursor: Cursor) -> Floats:
        shape = cursor.sizes[rows], cursor.sizes[columns]
        if isinstance(cursor.value, dict) and cursor.version > 1:
            return _unpack(cursor, shape)
        lines = list_of(vector(columns)).read(cursor)
        cursor.require(len(lines) == shape[0], f"a list of {shape[0]} rows")
        return np.array(lines).reshape(shape)

    return Codec(
        lambda values: _pack(values) if values.size > MOST_LISTED else values.tolist(), read
    )


def packed_vector() -> Codec:
    """Any number of finite numbers, which are packed if they are many."""

    def write(values: Floats) -> Any:
        if len(values) <= MOST_LISTED:
            return values.tolist()
        return {"length": len(values), **_pack(values[None])}

    def read(cursor: Cursor) -> Any:
        if isinstance(cursor.value, dict):
            return _unpack(cursor, (1, COUNT.read(cursor.at("length"))))[0]
        return vector().read(cursor)

    return Codec(write, read)


def knots(ties: bool = False) -> Codec:
    """Two or more numbers that rise, and with `ties` may repeat. They fix the size "knots"."""
    rises = np.greater_equal if ties else np.greater
    return vector("knots").where(
        lambda values: len(values) > 1 and rises(values[1:], values[:-1]).all(),
        "two or more rising numbers",
    )


def not_negative(codec: Codec) -> Codec:
    return codec.where(lambda values: (values >= 0).all(), "0 or more")


def positive(codec: Codec) -> Codec:
    return codec.where(lambda values: (values > 0).all(), "above 0")


POSITIONS = (
    list_of(COUNT)
    .where(lambda values: max(values, default=0) < 2**31, "positions")
    .held_as(lambda values: np.array(values, np.intp), list)
)


def _pack(values: Floats) -> dict[str, Any]:
    symmetric = np.array_equal(values, values.T)
    entries = values[np.tri(len(values), dtype=bool)] if symmetric else values
    packed = base64.b64encode(entries.astype("<f8").tobytes())
    return {"symmetric": symmetric, "float64": packed.decode()}


def _unpack(cursor: Cursor, shape: tuple[int, int]) -> Floats:
    symmetric, packed = FLAG.read(cursor.at("symmetric")), cursor.at("float64")
    cursor.require(not symmetric or shape[0] == shape[1], "square to be symmetric")
    count = shape[0] * (shape[0] + 1) // 2 if symmetric else shape[0] * shape[1]
    text = TEXT.read(packed)
    try:
        entries = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    except ValueError:
        entries = np.array([np.nan])
    sound = len(entries) == count and np.isfinite(entries).all()
    packed.require(sound, f"{count} finite numbers in base 64")
    if not symmetric:
        return entries.astype(np.float64).reshape(shape)
    values, lower = np.empty(shape), np.tri(shape[0], dtype=bool)
    values[lower] = values.T[lower] = entries
    return values
