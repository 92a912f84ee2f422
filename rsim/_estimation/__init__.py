"""The estimator, one step to a module. `estimate` calls them in order."""
