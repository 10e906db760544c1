"""A panel whose samples were typed on different chips would give too low a heritability."""

import numpy as np
import pytest
from breeding import unrelated, write_bed
from oracle import assert_close
from samples import refused

import bigridge as br
from bigridge import models

pytestmark = pytest.mark.usefixtures("in_folder")


def two_chips(n, p):
    """The first fifth of the samples have one variant in ten."""
    X, y = unrelated(n, p)
    X[: n // 5, np.arange(p) % 10 > 0] = np.nan
    return X, y


@pytest.mark.parametrize("shape", [(200, 80), (100, 300)])
def test_tuning_is_refused_on_every_route(shape):
    X, y = two_chips(*shape)
    bed, others = write_bed("p", X, y=y), [f"t{at}" for at in range(len(y))]
    br.summarize(bed).save("summary")
    br.summarize(bed, method="randomized").save("randomized")
    for fit in (
        lambda: br.fit(bed),
        lambda: br.load("summary").fit("loo"),
        lambda: br.load("randomized").fit(),
        lambda: br.merge([br.summarize_shard(bed, None, index, 2) for index in range(2)]).fit(),
        lambda: (
            br.summarize(write_bed("full", unrelated(*shape, 1)[0], y=y, ids=others))
            .update(bed, y)
            .fit()
        ),
        lambda: models.grouped_ridge(bed, groups="chromosome"),
    ):
        with refused("different chips.* imputation.*--geno"):
            fit()


def test_the_remedies_work():
    X, y = two_chips(100, 300)
    bed = write_bed("p", X, y=y)
    assert_close(br.fit(br.Genotypes(bed, geno=0.02)).coef, br.fit(X[:, ::10], y).coef)
    assert_close(br.fit(br.Genotypes(bed, mind=0.1)).coef, br.fit(X[20:], y[20:]).coef)
    assert_close(br.fit(bed, missing="mean").coef, br.fit(X, y, missing="mean").coef)
    assert br.fit(bed, penalty=300.0).status == "fixed"


@pytest.mark.parametrize("gaps", ["candidates", "even", "whole variants", "few variants"])
def test_gaps_that_do_no_harm_are_accepted(gaps):
    X, y = unrelated(100, 4 if gaps == "few variants" else 300)
    if gaps == "candidates":
        X, y = two_chips(100, 300)
        y[:20] = np.nan
    elif gaps == "whole variants":
        X[:, ::2] = np.nan
    else:
        X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    assert_close(br.fit(write_bed("p", X), y).penalty, br.fit(X, y, missing="mean").penalty)
