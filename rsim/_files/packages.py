"""Calling the optional packages that read workbooks and Parquet."""

from __future__ import annotations

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any


def require(module: str, file_format: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"reading {file_format} needs {module}: pip install 'robust-single-index[io]'"
        ) from None


@contextlib.contextmanager
def reading(description: str) -> Iterator[None]:
    """Turn the many exceptions that a damaged file raises in other packages into one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"the {description} is damaged or incomplete ({error})") from error
