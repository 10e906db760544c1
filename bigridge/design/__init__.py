"""The standardised X: what a pass gathers of it by rows or by columns, and its products."""
