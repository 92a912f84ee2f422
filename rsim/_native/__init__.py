"""The compiled core, running the widest build that the processor has, or that RSIM_SIMD names."""

from __future__ import annotations

import os

from rsim._native.records import Loss, LossTerms
from rsim._typing import Floats

try:
    import rsim._native._core as native
except ModuleNotFoundError:
    raise ImportError(
        "this is rsim's source folder, which has no compiled core: run `pip install .` here, then "
        "import rsim from another folder (or with `python -P`)."
    ) from None

__all__ = ["loss_terms", "native"]

# There is no separate build for AVX-512, which gained nothing, so that name selects the widest.
_asked = os.environ.get("RSIM_SIMD")
native.use_build(native.available_builds()[-1] if _asked in (None, "", "avx512") else _asked)


def loss_terms(
    loss: Loss, y: Floats, precision: Floats | None = None, a: Floats | None = None
) -> LossTerms:
    """The deviance, the loss and its derivatives for each row. Without `a`, `y` is a residual."""
    return LossTerms(*native.terms(loss, y, precision, a))
