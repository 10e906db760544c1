"""More rows than columns: sum X̃ᵀX̃ over blocks of rows, and hold V."""
