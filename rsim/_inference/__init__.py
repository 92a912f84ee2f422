"""What follows from a fit: covariance, intervals, warnings, influence and the bootstrap."""
