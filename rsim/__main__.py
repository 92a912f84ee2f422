"""``python -m rsim``, the same as the ``rsim`` command."""

from rsim._command import main

if __name__ == "__main__":
    raise SystemExit(main())
