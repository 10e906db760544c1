"""Linear algebra on blocks: arrays in, arrays out."""
