"""From grids and observations to splines."""
