"""Sizes beyond which input is refused before any large matrix is built."""

# Room for districts or product groups; a column with more is nearly always an identifier.
MAX_LEVELS = 1_000

# Each step of the fit costs features² per row, and the covariance features³ in all.
MAX_FEATURES = 2_000
