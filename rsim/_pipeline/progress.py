"""Showing how far a fit has got."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rsim._data.scalars import flag

STAGES = ("reading", "searching", "cross-validating", "fitting", "finishing")


@contextmanager
def progress_bar(shown: Any) -> Iterator[Callable[[str], None]]:
    """A function to call as each of `STAGES` begins."""
    if not flag(shown, "progress"):
        yield silently
        return
    from tqdm.auto import tqdm

    layout = "{desc:>18} |{bar}| {elapsed}"
    with tqdm(desc=STAGES[0], total=len(STAGES), bar_format=layout, leave=False) as bar:

        def announce(stage: str) -> None:
            bar.n = STAGES.index(stage)
            bar.set_description_str(stage)

        yield announce


def silently(stage: str) -> None:
    """Announce nothing."""
