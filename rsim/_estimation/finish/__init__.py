"""The tuning constant, the bandwidths, and the last minimisation over all the rows."""
