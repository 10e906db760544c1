"""NetCDF files from before version 4, which are not HDF5."""

from bigridge.formats.format import Format


class ClassicNetCdf(Format):
    pass
