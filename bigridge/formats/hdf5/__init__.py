"""HDF5, and so NetCDF-4: local or behind a URL, in one file or spread over several."""
