"""The passes over partitions that `rsim.dask.fit` adds to the estimator's own."""
