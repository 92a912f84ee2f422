"""The terms of a model: how the columns of X become the entries that its coefficients multiply."""
