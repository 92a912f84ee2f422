"""Writing files so that a reader sees the old contents or the new, never a part."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the error that `write_text` would, before any long work is done.

    Parameters
    ----------
    path : str or path-like
        The file to be written. It is neither created nor changed.

    Raises
    ------
    OSError
        If the path is a folder, its folder is missing, or permission is lacking.
    """
    name = os.fspath(path)
    if _is_stream(name):
        return
    target = Path(os.path.realpath(name))
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "Expected a file to write, not a folder", name)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder to write into does not exist", name)
    protected = target.exists() and not os.access(target, os.W_OK)
    if protected or not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "No permission to write", name)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text to a file, replacing it in one step.

    A new file gets the usual permissions, and an existing one keeps its own. A symbolic link is
    followed. Line endings are written as given.

    Parameters
    ----------
    path : str or path-like
        The file to write.
    text : str
        Its whole contents.

    Raises
    ------
    OSError
        If the file cannot be written. Any earlier contents are then untouched.
    """
    check_writable(path)
    data = text.encode("utf-8")
    if _is_stream(path):
        Path(path).write_bytes(data)
        return

    target = Path(os.path.realpath(path))
    # Not tempfile.mkstemp: its files ignore the umask and are private to their owner.
    draft = target.with_name(f".rsim-{os.urandom(8).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):  # A new file, or a disk without permissions.
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether this is a device or a pipe, such as /dev/null, which must not be replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
