"""The standardised X: its moments, its Gram matrix or root, and its products as passes."""
