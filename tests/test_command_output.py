"""Files are replaced whole or not at all, and messages speak the language of the shell."""

import os
import stat

import pytest

from rsim._atomic import write_text
from rsim._command.messages import describe, say

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.json"
    write_text(path, "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        write_text(path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]


@posix_only
def test_permissions_are_the_usual_ones_or_those_already_there(tmp_path):
    usual, path = tmp_path / "usual", tmp_path / "written"
    usual.write_text("")
    write_text(path, "")
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o600)
    write_text(path, "")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix_only
def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write_text(tmp_path / "link", "β\n")
    assert (tmp_path / "target").read_bytes() == "β\n".encode()


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ('Use missing="drop".', "Use --missing drop."),
        ("Pass categorical=['a b'] or trim=None.", "Pass --categorical 'a b' or --trim none."),
        ("Try linear=['log(age)', 'sex'].", "Try --linear age,sex."),
        ("Try `monotone=True`, or efficiency=0.9.", "Try --monotone, or --efficiency 0.9."),
        ("index_bandwidth is small; see linear=", "--index-bandwidth is small; see --linear"),
        ("column 'a' of X is odd in row 4 (counted from 0)", "column 'a' is odd in data row 5"),
        (
            "See plot('qq'), or pass `start`",
            "See the QQ plot of --report, or pass `start` in Python",
        ),
        ("Odd. y may vary. See diagnostics()", "Odd. The response may vary. See --diagnostics"),
        ("smooth lists 'y is'; move it to `linear`", "--smooth lists 'y is'; move it to --linear"),
        (
            "it does not take 'select', \"family='poisson'\". Pass balance=True",
            "it does not take --select, --family poisson. Pass --balance",
        ),
        ("X has 3 rows", "the file has 3 rows"),
        ("column 'var_weight of X' has 'loss=3'", "column 'var_weight of X' has 'loss=3'"),
    ],
)
def test_python_terms_become_those_of_the_command(python, shell):
    assert describe(ValueError(python)) == shell


def test_a_message_cannot_steer_the_terminal(capsys):
    say("error", "red \x1b[31m\nline")
    assert capsys.readouterr().err == "rsim: error: red \\x1b[31m line\n"
