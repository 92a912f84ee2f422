"""A second, small predictor, for the logarithm of each row's dispersion."""
