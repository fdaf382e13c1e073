"""Stacks of bivariate densities in the Bayes space. Importing this adds ``.bayes`` to xarray."""

from xbayes import accessor as _accessor  # noqa: F401
from xbayes import tutorial
from xbayes._version import __version__
from xbayes.archive import open_archive
from xbayes.core.errors import DataWarning, FitWarning
from xbayes.labeled.operations.boost_histogram import from_boost_histogram
from xbayes.observations import (
    estimate_observations,
    histogram,
    regress_observations,
    smooth_observations,
)

__all__ = [
    "DataWarning",
    "FitWarning",
    "__version__",
    "estimate_observations",
    "from_boost_histogram",
    "histogram",
    "open_archive",
    "regress_observations",
    "smooth_observations",
    "tutorial",
]
