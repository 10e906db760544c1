"""From a pass's statistics to the spectrum, the basis and the scaling; and their file format."""
