"""The compiled core, running the widest build that the processor has, or that RSIM_SIMD names."""

from __future__ import annotations

import os

from rsim._native.records import Loss, Terms
from rsim._typing import Floats

try:
    import rsim._native._core as native
except ModuleNotFoundError:
    raise ImportError(
        "this is rsim's source folder, which has no compiled core: run `pip install .` here, then "
        "import rsim from another folder (or with `python -P`)."
    ) from None

__all__ = ["loss_terms", "native"]

native.use_build(os.environ.get("RSIM_SIMD") or native.available_builds()[-1])


def loss_terms(loss: Loss, residuals: Floats, precision: Floats | None = None) -> Terms:
    """The deviance, the loss and its derivatives at each residual."""
    return Terms(*native.terms(loss, residuals, precision))
