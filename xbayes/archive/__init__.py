"""Archives: CF netCDF files and Zarr stores that are whole or absent."""

from xbayes.archive.opening import open_archive
from xbayes.archive.saving import save

__all__ = ["open_archive", "save"]
