"""More rows than columns: sums over blocks of rows."""
