"""One estimator's results on disk: a file of settings, and a file for each finished batch."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from study_fits import ESTIMATORS, Records, fit_sample

import rsim

# Wide enough for another processor's rounding, and far below the effect of a changed method.
PROBE_TOLERANCE = 1e-6


def write_whole(path: Path, content: bytes) -> None:
    """Write under another name and rename, so that a killed run leaves no half-written file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.part")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


class Store:
    def __init__(self, root: Path, estimator: str) -> None:
        self.estimator, self.folder = estimator, root / estimator
        self._settings_path = self.folder / "settings.json"

    def conflict(self) -> str | None:
        """Why the saved results must not be mixed with new ones, if there is a reason."""
        if not self._settings_path.exists():
            return "its settings file is missing" if any(self.folder.glob("*.npz")) else None
        saved, current = json.loads(self._settings_path.read_text()), self._settings()
        for name in ("version", "options"):
            if saved[name] != current[name]:
                return f"{name}: {saved[name]} was saved, and {current[name]} is asked for"
        if not np.allclose(saved["probe"], current["probe"], rtol=0, atol=PROBE_TOLERANCE):
            return "the same sample now gives a different fit"
        return None

    def begin(self) -> None:
        if not self._settings_path.exists():
            write_whole(self._settings_path, json.dumps(self._settings()).encode())

    def clear(self) -> None:
        # The settings go last, so that an interrupted clearing still leaves a consistent folder.
        for path in (*self.folder.glob("*.npz"), *self.folder.glob("*.part"), self._settings_path):
            path.unlink(missing_ok=True)

    def append(self, scheme: str, records: Records) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **records)
        write_whole(self.folder / f"{scheme}-{records['seed'][0]:06d}.npz", buffer.getvalue())

    def read(self, scheme: str, reps: int) -> Records:
        """What is saved of the first `reps` samples, in the order of their seeds."""
        batches = []
        for path in self.folder.glob(f"{scheme}-*.npz"):
            with np.load(path) as batch:
                batches.append(dict(batch))
        if not batches:
            return {"seed": np.empty(0, int)}
        records = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        seeds, positions = np.unique(records["seed"], return_index=True)
        return {name: values[positions[seeds < reps]] for name, values in records.items()}

    def missing(self, scheme: str, reps: int) -> list[int]:
        return np.setdiff1d(np.arange(reps), self.read(scheme, reps)["seed"]).tolist()

    def _settings(self) -> dict[str, Any]:
        options = ESTIMATORS[self.estimator].items()
        return {
            "version": rsim.__version__,
            "options": {name: getattr(value, "__name__", value) for name, value in options},
            # The version does not move while the code is edited, but a fitted curve does.
            "probe": fit_sample(self.estimator, "M1", 0)["curve"].tolist(),
        }
