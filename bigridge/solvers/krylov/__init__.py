"""Too large both ways: multiply vectors by X̃ᵀX̃ or X̃X̃ᵀ, a pass at a time, and never form it."""
