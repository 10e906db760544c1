"""Zarr 2 and 3, sharded or not, in a folder, in a zip or behind a URL."""
