"""The layer that knows xarray and dask: a module for each operation, over `xbayes.core`."""
