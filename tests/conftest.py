"""Test the installed package, not the source folder that shadows it."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
if not any((ROOT / "rsim" / "_native").glob("_core*.so")):
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]
