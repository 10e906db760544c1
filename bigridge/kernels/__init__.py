"""A tile's moments and products, for each way in which it can be stored."""
