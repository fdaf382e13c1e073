"""Probabilities, quantiles and the like of densities on grids and of splines."""
