"""Three ways to solve with a design's Gram matrix, on either side: eigen, Cholesky and Krylov."""
