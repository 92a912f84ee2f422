"""Running a subcommand, and turning however it ends into one line and a status."""

from __future__ import annotations

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from rsim._command.arguments import UsageError, parse
from rsim._command.messages import describe, say

_FAILED, _MISUSED = 1, 2
# What a shell reports for a process ended by SIGINT and by SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 1 for bad input, 2 for bad usage.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console can show a β.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", describe(message))
            _run(argv)
        sys.stdout.flush()
    except UsageError as error:
        say("error", str(error))
        return _MISUSED
    except KeyboardInterrupt:
        say("error", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("RSIM_TRACEBACK"):
            raise
        say("error", describe(error))
        return _FAILED
    return 0


def _run(argv: Sequence[str] | None) -> None:
    try:
        arguments = parse(argv)
    except SystemExit:  # --help or --version has printed its text.
        return
    # Imported late, so that --help does not wait for pandas.
    from rsim._command import fitting, predicting, validating

    {"fit": fitting, "predict": predicting, "validate": validating}[arguments.command].run(
        arguments
    )


def _discard_output() -> None:
    """Keep the interpreter from flushing into the closed pipe, and complaining, as it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as sink:
        os.dup2(sink.fileno(), sys.stdout.fileno())
