"""The change to a loss that may reject rows."""
