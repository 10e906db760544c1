"""Small panels whose variants are spelled out, and families."""

from pathlib import Path

import numpy as np
from bed_reader import to_bed


def listing(count):
    """Rows of chromosome, id, position, counted allele and other allele."""
    return [[1 + 2 * at // count, f"rs{at}", 100 * (at + 1), "A", "G"] for at in range(count)]


def write_bed(path, X, rows=None, y=None, ids=None):
    fields = ("chromosome", "sid", "bp_position", "allele_1", "allele_2")
    properties = dict(zip(fields, zip(*(rows or listing(X.shape[1])), strict=True), strict=True))
    properties["iid"] = ids or [f"s{at}" for at in range(len(X))]
    if y is not None:
        properties["pheno"] = list(map(repr, y.tolist()))
    to_bed(bed := Path(path).with_suffix(".bed"), np.array(X, float), properties)
    return bed


def unrelated(n, p, seed=0):
    """Genotypes, and a trait with a heritability of about 0.7."""
    rng = np.random.default_rng(seed)
    X = rng.binomial(2, rng.uniform(0.15, 0.6, p), (n, p)).astype(float)
    value = X @ rng.normal(size=p)
    return X, 10 + 1.5 * value / value.std() + rng.normal(size=n)


def full_sibs(families, size, p, rng):
    """Genotypes of unlinked variants, family by family."""
    parents = rng.random((2, 2, families, 1, p)) < rng.uniform(0.1, 0.5, p)
    gametes = [np.where(rng.random((families, size, p)) < 0.5, *parent) for parent in parents]
    return np.add(*gametes, dtype=float).reshape(families * size, p)


def polygenic(X, heritability, rng, traits=1):
    """Genetic values (n, traits) from all the variants, and phenotypes."""
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    values = scaled @ rng.normal(size=(X.shape[1], traits)) * np.sqrt(heritability / X.shape[1])
    return values, values + np.sqrt(1 - heritability) * rng.normal(size=values.shape)
