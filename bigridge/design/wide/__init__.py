"""More columns than rows: sums over blocks of columns."""
