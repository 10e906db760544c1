"""More columns than rows: sum X̃X̃ᵀ over blocks of columns, and hold U."""
