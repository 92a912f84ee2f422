"""What follows from a fit: covariance, intervals, doubts, influence and the bootstrap."""
