"""Every way to say which group a column is in."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from dense_reml import draw_groups
from oracle import assert_close
from samples import refused, save

import bigridge as br
from bigridge.models import grouped_ridge

X, Y, _ = draw_groups(60, (2, 2), (0.4, 0.3))
FRAME = pd.DataFrame(X, columns=list("abcd"))
LABELS = ["u", "v", "v", "u"]


def labels_of(groups, x=FRAME, **options):
    fit = grouped_ridge(x, Y, groups=groups, **options)
    return [fit._posterior.grouping.labels[group] for group in fit._posterior.grouping.groups]


@pytest.mark.parametrize(
    "groups",
    [
        tuple(LABELS),
        np.array(LABELS, "S"),
        pd.Categorical(LABELS),
        pd.Series(LABELS, [3, 5, 8, 9]),
        pd.Series(LABELS, list("abcd")).sort_values(),
        {"d": "u", "c": "v", "a": "u", "b": "v"},
        pd.DataFrame({"name": list("bcda"), "group": list("vvuu")}),
        pd.DataFrame({"group": list("vvuu")}, list("bcda")),
    ],
)
def test_labels_in_memory(groups):
    assert labels_of(groups) == LABELS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u\nv\nv\nu\n", LABELS),
        ("\ufeffkind\r\nu\r\nv\r\nv\r\nu\r\n\r\n", LABELS),
        ("u,v,v,u", LABELS),
        ("b,v\na,u\nd,u\nc,v\n", LABELS),
        ("feature;kind\nb;v\na;u\nd;u\nc;v\n", LABELS),
        ("b,v,\na,u,\nd,u,\nc,v,\n", LABELS),
        ("size,name,Group\n1,b,v\n1,a,u\n2,d,u\n2,c,v\n", LABELS),
        ("v b\nu a\nu d\nv c\n", LABELS),
        ('"","name","group"\n"1","b","v"\n"2","a","u"\n"3","d","u"\n"4","c","v"\n', LABELS),
        (",0\n0,u\n1,v\n2,v\n3,u\n", LABELS),
        ("low level\nwords\nwords\nlow level\n", ["low level", "words", "words", "low level"]),
        ("1.0e+01\n2.0e+00\n2.0e+00\n1.0e+01\n", [10, 2, 2, 10]),
    ],
)
def test_labels_in_a_file(tmp_path, text, expected):
    assert labels_of(save(tmp_path / "groups.txt", text)) == expected


def test_labels_in_other_formats(tmp_path):
    np.save(tmp_path / "groups.npy", [7, 3, 3, 7])
    assert labels_of(tmp_path / "groups.npy") == [7, 3, 3, 7]
    pd.DataFrame({"name": list("bcda"), "group": list("vvuu")}).to_parquet(tmp_path / "g.parquet")
    assert labels_of(tmp_path / "g.parquet") == LABELS
    assert labels_of({3: "u", 1: "v", 2: "v", 0: "u"}, X) == LABELS


@pytest.mark.parametrize(
    "ordered",
    [[-1, 2, 10, 10.5], ["2", "10", "MT", "X"], ["chr1", "chr2", "chr11", "chrX"], list("Dabc")],
)
def test_groups_are_sorted(ordered):
    assert grouped_ridge(X, Y, groups=ordered[::-1]).components().index.tolist() == ordered


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (LABELS[:3], "has 3 labels, but X has 4 columns"),
        ([1, np.nan, 2, 2], "column 'b': nan"),
        (pd.Series(["u", "v", None, "u"]), "label for the column 'c'"),
        ({"a": 1, "b": 1, "c": 2}, "no label for the columns 'd'"),
        ({"a": 1, "b": 1, "c": 2, "d": 2, "e": 2}, "names 'e', which X lacks"),
        (np.ones((4, 2)), r"shape \(4, 2\)"),
        (2, "of type int"),
        ("chromosome", "X has none"),
        ("chromosomes", "Did you mean 'chromosome'"),
        (b"a,1\nb,1\nc,2\nd,2\na,2\n", "names 'a' more than once"),
        (b"e,1\na,1\nb,1\nc,2\nd,2\n", "names 'e', which X lacks"),
        (b"a,1\nb,\nc,2\nd,2\n", "column 'b': nothing"),
        (b"1\nNA\n2\n2\n", "column 'b': nothing"),
        (b"group\n1\n\n2\n2\n", "has 3 labels"),
        (b"kind\n1\n2\n2\n", "has 3 labels"),
        (b"name,group\n", "no label for the columns 'a'"),
        (b"b\na\nc\nd\n", "only the columns' names"),
        (b"1\n2\n2\n3\n3\n", "has 5 labels"),
        (b"a,1\nb,1,0\nc,2\nd,2\n", "has the row 'b', '1', '0'"),
    ],
)
def test_bad_labels(tmp_path, groups, message):
    with refused(message):
        labels_of(save(tmp_path / "groups.csv", groups) if isinstance(groups, bytes) else groups)


def test_a_column_of_text_has_one_label_or_one_for_each_indicator():
    frame = FRAME.assign(b=np.resize(["n", "s", "w"], 60))
    by_name = dict(zip("abcd", LABELS, strict=True))
    for groups in (LABELS, by_name, list("uvvvvu")):
        assert labels_of(groups, frame) == list("uvvvvu")
    assert labels_of(by_name | {"b[s]": "z"}, frame) == list("uvzvvu")


def test_chromosomes_of_a_filtered_panel(tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.03, 0.5, 90), (60, 90)).astype(float)
    y = calls @ rng.normal(0, 0.2, 90) + rng.normal(size=60)
    calls[rng.random(calls.shape) < 0.02] = np.nan
    chromosomes = np.repeat(["10", "2", "X"], 30)
    to_bed(tmp_path / "panel.bed", calls, {"chromosome": chromosomes, "pheno": y.astype(str)})
    frequencies = np.nanmean(calls, axis=0) / 2
    kept = np.minimum(frequencies, 1 - frequencies) >= 0.11
    expected = grouped_ridge(calls[:, kept], y, groups=chromosomes[kept], missing="mean")
    by_name = {f"sid{place + 1}": each for place, each in enumerate(chromosomes)}
    for groups in ("chromosome", chromosomes, chromosomes[kept], by_name):
        fit = grouped_ridge(br.Genotypes(tmp_path / "panel.bed", maf=0.11), groups=groups)
        assert fit.components().index.tolist() == ["2", "10", "X"]
        assert_close(fit.coef, expected.coef, 1e-6)
    assert list(fit.table()) == ["group", *br.fit(tmp_path / "panel.bed").table()]
    fit.save_scores(tmp_path / "scores")
    assert_close(np.loadtxt(tmp_path / "scores", skiprows=1, usecols=2), fit.coef)
    with pytest.warns(br.DataWarning, match="of the score's variance"):
        fit.predict(br.Genotypes(tmp_path / "panel.bed", chromosomes="X"))
