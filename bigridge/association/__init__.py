"""Score tests of single variants, each beside the kinship of the other chromosomes."""
