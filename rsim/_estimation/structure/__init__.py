"""Which terms the model has: bends, and the selection of columns."""
