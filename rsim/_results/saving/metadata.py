"""The caller's own notes on a model."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from rsim._codecs.values import ANY, Codec

# Far more than notes need, and far less than any JSON parser's own limit.
MAX_NESTING = 50


def _write(metadata: Any) -> Any:
    if not isinstance(metadata, dict):
        raise TypeError(f"metadata has type {type(metadata).__name__}. Make it a dict.")
    return _note(metadata, "metadata", 0)


def _note(value: Any, where: str, depth: int) -> Any:
    """The caller's metadata in JSON types. What JSON would quietly alter is refused."""
    if depth > MAX_NESTING:
        raise ValueError(f"metadata contains itself, or is over {MAX_NESTING} deep. Flatten it.")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.tolist()
    if isinstance(value, dict):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"{where} has the key {odd[0]!r}. JSON needs keys that are strings.")
        return {key: _note(value[key], f"{where}[{key!r}]", depth + 1) for key in value}
    if isinstance(value, list | tuple):
        return [_note(entry, f"{where}[{k}]", depth + 1) for k, entry in enumerate(value)]
    if not isinstance(value, str | int | float | None):
        raise TypeError(
            f"{where} has type {type(value).__name__}, which JSON cannot hold. Use strings, "
            "numbers, True, False, None, lists and dicts."
        )
    if isinstance(value, int | float) and not abs(value) <= sys.float_info.max:
        raise ValueError(f"{where} is not a finite number, so JSON cannot hold it. Use None.")
    return value


METADATA = Codec(_write, ANY.where(lambda value: isinstance(value, dict), "an object").read)
