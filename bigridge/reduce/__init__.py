"""Passes over the data: their plan, their NumPy kernels, and the Dask executor that runs them."""
