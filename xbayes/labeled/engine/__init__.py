"""Running kernels over samples, at once or in a dask graph."""
