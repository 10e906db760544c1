"""One exact fit without eigenvectors: Lanczos for the solution, and Cholesky for the traces."""
