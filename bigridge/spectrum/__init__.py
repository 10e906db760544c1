"""The spectrum of a regression, and everything that follows from it without the data."""
