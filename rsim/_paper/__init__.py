"""The published procedure, with its own starts, trimming, covariance and influence."""
