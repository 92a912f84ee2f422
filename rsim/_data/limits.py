"""Sizes beyond which input is refused before any large matrix is built."""

# Room for postcodes, products or patients. Memory and a saved model grow with the levels.
MAX_LEVELS = 200_000

# Each step of the fit costs features² per row, and the covariance features³ in all.
MAX_FEATURES = 2_000

# A factor with more levels is a block term, whose covariance is kept by levels.
MOST_DENSE_LEVELS = 1_000

# `rsim.autofit` makes block terms of factors until this many features are left beside the largest.
MOST_QUICK_FEATURES = 300
