"""Keeping results."""

import os

from xbayes import archive
from xbayes.accessor.base import Base, T


class Storage(Base[T]):
    """Methods that write files."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the object in a compressed archive that follows the CF conventions.

        The archive is written beside the target and then renamed, so the target is the old
        archive or the new one, and never a part. Lazy numbers stream to disk chunk by chunk.

        Parameters
        ----------
        path
            A local netCDF file or, if it ends in ``.zarr``, a Zarr store, which the workers of a
            cluster write in parallel. That needs the extra ``zarr``.

        Raises
        ------
        ValueError
            If a name, label or attribute would not come back from :func:`xbayes.open_archive`.
            The target is then unchanged.

        Examples
        --------
        >>> spline.bayes.save(folder / "splines.nc")
        >>> xbayes.open_archive(folder / "splines.nc").coefficients.shape
        (13, 6, 6)
        """
        archive.save(self._obj, path)
