"""From a formula and its covariates to a design matrix."""
