"""`dask.array`, imported at its first use. That import takes nearly as long as xarray's."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dask.array import *  # noqa: F403
    from dask.array import core as core
else:

    def __getattr__(name):
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module("dask.array"), name)
