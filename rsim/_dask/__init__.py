"""The pieces of `rsim.dask.fit` and of lazy prediction. Only these modules import Dask."""
