"""The ``rsim`` command."""

from rsim._command.entry import main

__all__ = ["main"]
