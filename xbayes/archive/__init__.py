"""Archives: CF netCDF files and Zarr stores that are whole or absent."""

from xbayes.archive.reading import open_archive
from xbayes.archive.writing import save

__all__ = ["open_archive", "save"]
