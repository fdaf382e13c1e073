"""The ``.bayes`` accessor: signatures and docstrings. Each method hands on to `xbayes.labeled`."""

from typing import Any, overload

import xarray as xr

from xbayes.accessor.base import T
from xbayes.accessor.estimation import Estimation
from xbayes.accessor.geometry import Geometry
from xbayes.accessor.models import Models
from xbayes.accessor.questions import Questions
from xbayes.accessor.rows import RowQuestions
from xbayes.accessor.smoothing import Smoothing
from xbayes.accessor.statistics import Statistics
from xbayes.accessor.storage import Storage
from xbayes.accessor.transforms import Transforms
from xbayes.plot import Plot


class _PlotNamespace:
    """A property that gives the class itself when read on a class, so that tools find its docs."""

    @overload
    def __get__(self, accessor: None, owner: type) -> type[Plot]: ...

    @overload
    def __get__(self, accessor: object, owner: type) -> Plot: ...

    def __get__(self, accessor: Any, owner: type) -> type[Plot] | Plot:
        return Plot if accessor is None else Plot(accessor)


class _Bayes(
    Transforms[T],
    Smoothing[T],
    Estimation[T],
    Questions[T],
    RowQuestions[T],
    Geometry[T],
    Statistics[T],
    Storage[T],
):
    plot = _PlotNamespace()


@xr.register_dataarray_accessor("bayes")
class BayesDataArray(_Bayes[xr.DataArray]):
    """Treats an array as a stack of densities in the Bayes space."""


@xr.register_dataset_accessor("bayes")
class BayesDataset(_Bayes[xr.Dataset], Models):
    """The same methods for the density variables of a Dataset."""
