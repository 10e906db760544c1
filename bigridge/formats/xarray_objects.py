"""xarray's objects."""

from bigridge.formats.format import Format


class Xarray(Format):
    pass
