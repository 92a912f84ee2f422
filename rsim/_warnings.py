"""The package's warning, issued so that it points at the caller's own line."""

from __future__ import annotations

import sys
import warnings
from types import FrameType


class FitWarning(UserWarning):
    """A doubt about a fit: the result is usable, but read the message before trusting it."""

    __module__ = "rsim"


def warn(message: str) -> None:
    """Issue a `FitWarning`, attributed to the first stack frame outside the package.

    Parameters
    ----------
    message : str
        The cause, what was done instead, and the remedy.
    """
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "rsim":
        frame = frame.f_back
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)
