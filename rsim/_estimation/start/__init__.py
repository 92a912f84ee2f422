"""The first fit, under a loss that rejects nothing, and the search for its direction."""
