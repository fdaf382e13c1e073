"""The ``.bayes`` accessor: signatures and docstrings. Each method hands on to `xbayes.labeled`."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr
from xarray.core.utils import UncachedAccessor

from xbayes import archive
from xbayes.accessor.base import T
from xbayes.accessor.fitting import Fitting
from xbayes.accessor.geometry import Geometry
from xbayes.accessor.statistics import Statistics
from xbayes.accessor.transforms import Transforms
from xbayes.labeled import datasets, pca, regress
from xbayes.plot import Plot


class _Bayes(Transforms[T], Fitting[T], Geometry[T], Statistics[T]):
    plot = UncachedAccessor(Plot)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the object in a compressed archive that follows the CF conventions.

        The archive is written beside the target and then renamed, so the target is the old
        archive or the new one, and never a part. Lazy data stream to disk chunk by chunk.

        Parameters
        ----------
        path
            A netCDF file or, if it ends in ``.zarr``, a Zarr store, which the workers of a
            cluster write in parallel. That needs the extra ``zarr``.

        Examples
        --------
        >>> spline.bayes.save(folder / "splines.nc")
        >>> xbayes.open_archive(folder / "splines.nc").coefficients.shape
        (13, 6, 6)
        """
        archive.save(self._obj, path)


@xr.register_dataarray_accessor("bayes")
class BayesDataArray(_Bayes[xr.DataArray]):
    """Treats an array as a stack of densities in the Bayes space."""


@xr.register_dataset_accessor("bayes")
class BayesDataset(_Bayes[xr.Dataset]):
    """The same methods for the density variables of a Dataset."""

    def predict(self, covariates: Mapping[str, Any] | None = None, /, **named: Any) -> xr.DataArray:
        """Predict the density at new covariates, from a result of ``regress``.

        Parameters
        ----------
        covariates, **named
            A value for each coordinate in the formula. 1-D arrays span a grid; DataArrays that
            share a dim, or the rows of a DataFrame, are points.

        Returns
        -------
        xarray.DataArray
            The clr, on the grid or basis of the fit. ``.bayes.density()`` gives the density.

        Examples
        --------
        >>> trend = spline.bayes.regress("age", permutations=0)
        >>> trend.bayes.predict(age=[33, 47]).dims
        ('age', 'weight_basis', 'height_basis')
        """
        return regress.predict(self._obj, datasets.points(covariates, named))

    def project(self, densities: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """The scores of densities on the components in a result of ``pca``.

        Parameters
        ----------
        densities
            On the grid or basis of the PCA. They are brought under its reference.

        Examples
        --------
        >>> young = spline.sel(age=slice(15, 60)).bayes.pca("age", n_components=2)
        >>> young.bayes.project(spline.sel(age=[70, 75])).dims
        ('age', 'component')
        """
        return pca.project(self._obj, datasets.only(densities))

    def reconstruct(self, scores: Any = None) -> xr.DataArray:
        """Rebuild densities, as clr, from their scores and a result of ``pca``.

        Parameters
        ----------
        scores : DataArray or sequence, optional
            Over some or all of ``component``. By default the result's own.

        Examples
        --------
        >>> rebuilt = spline.bayes.pca("age").bayes.reconstruct()
        >>> bool(rebuilt.bayes.distance(spline).max() < 1e-10)
        True
        """
        return pca.reconstruct(self._obj, scores)
