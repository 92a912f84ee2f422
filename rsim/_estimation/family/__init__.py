"""`family="auto"`: the choice of a family, before the fit begins."""
