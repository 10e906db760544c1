"""Panels of genotypes: all that is PLINK or VCF."""
