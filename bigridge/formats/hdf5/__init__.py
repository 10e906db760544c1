"""HDF5, and so NetCDF-4: local or behind a URL, in one file or spread over several."""

from bigridge.formats.hdf5.format import Hdf5

__all__ = ["Hdf5"]
