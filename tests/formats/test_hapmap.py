"""HapMap text, in each of its spellings."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_same_fit
from samples import opened, refused, save

import bigridge as br

HEADINGS = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
G = np.random.default_rng(0).integers(-1, 3, (12, 30))


def hapmap(path, spellings, alleles="G/A", separator="\t"):
    """`spellings` are those of 0, 1 and 2 copies of A, and of no call."""
    rows = [[*HEADINGS.split(), *(f"s{at}" for at in range(len(G)))]]
    for at, calls in enumerate(G.T):
        site = [f"m{at}", alleles, "1", str(at + 1), "+", *["NA"] * 6]
        rows.append([*site, *np.array(spellings.split())[calls]])
    return save(path, "".join(separator.join(row) + "\r\n" for row in rows))


@pytest.mark.usefixtures("many_blocks")
@pytest.mark.parametrize("separator", "\t, ")
@pytest.mark.parametrize("spellings", ["GG AG AA NN", "G R A N", "G/G G/A A/A NA", "gg ga aa ??"])
def test_any_spelling(tmp_path, spellings, separator):
    panel = opened(hapmap(tmp_path / "lines.hmp.txt", spellings, separator=separator))
    assert_array_equal(panel.matrix().read(), np.where(G < 0, np.nan, G))
    assert (panel.variants.counted[3], panel.variants.other[3]) == ("A", "G")
    assert (panel.table.names[3], panel.variants.positions[3]) == ("m3", 4)


def test_alleles_that_are_not_listed_are_found_in_the_calls(tmp_path):
    y = np.cos(np.arange(12))
    fit = br.fit(hapmap(tmp_path / "a", "GG AG AA NN"), y, 3.0)
    unlisted = hapmap(tmp_path / "b", "GG AG AA NN", alleles="NA")
    assert_same_fit(fit, br.fit(np.where(G < 0, np.nan, G), y, 3.0, missing="mean"))
    np.testing.assert_allclose(fit.predict(unlisted), fit.predict(tmp_path / "a"))


def test_a_call_that_is_no_call(tmp_path):
    with refused("Line 2 of .* has the call '1'"):
        opened(hapmap(tmp_path / "a", "GG 1 AA NN"))
