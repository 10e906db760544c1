"""Tables as people save them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import save, text

import bigridge as br
from bigridge.thresholds import thresholds

pytestmark = pytest.mark.usefixtures("many_blocks")


def expected_fit(frame):
    sites = pd.get_dummies(frame.site, drop_first=True).to_numpy()
    return br.fit(
        frame.iloc[:, :3].to_numpy(), frame.outcome.to_numpy(), covariates=sites, missing="mean"
    )


SAVED = {
    "plain": text,
    "bom": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 big-endian": lambda f: ("\ufeff" + text(f)).encode("utf-16-be"),
    "row of types": lambda f: text(f).replace("\n", "\nfloat,double,int64,<chr>,numeric\n", 1),
    "utf-32": lambda f: text(f).encode("utf-32"),
    "code page": lambda f: text(f).encode("cp1252"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "digit groups": lambda f: text(f.assign(age=f.age.map("{:,.2f}".format))),
    "crlf": lambda f: text(f, lineterminator="\r\n"),
    "cr": lambda f: text(f, lineterminator="\r"),
    "no last newline": lambda f: text(f).rstrip(),
    "all quoted": lambda f: text(f, quoting=1),
    "pipes": lambda f: text(f, sep="|"),
    "title": lambda f: "Trial results, spring 2024\n\n" + text(f),
    "padded title": lambda f: "Trial results,,,,\nYear,2024,,,\n,,,,\n" + text(f),
    "groups of columns": lambda f: "Body,Drug,,Place,Result\n" + text(f),
    "comments": lambda f: "# exported\n# by a script\n" + text(f),
    "commented header": lambda f: "# exported\n# " + text(f),
    "excel hint": lambda f: "sep=;\r\n" + text(f, sep=";"),
    "empty rows": lambda f: text(f).replace("\n", "\n\n", 30) + ",,,,\n  \n",
    "trailing delimiter": lambda f: text(f).replace("\n", ",\n"),
    "trailing delimiter below the header": lambda f: (
        text(f).replace("\n", ",\n").replace(",\n", "\n", 1)
    ),
    "empty first column": lambda f: "," + text(f).replace("\n", "\n,")[:-1],
    "write.csv": lambda f: text(f.set_axis(f.index + 1), index=True, na_rep="NA", quoting=2),
    "write.table": lambda f: text(
        f, index=True, index_label=False, sep=" ", na_rep="NA", quoting=2
    ),
    "aligned": lambda f: f.assign(site=f.site.str.replace(", ", "_")).to_string(index=False),
    "stray spaces": lambda f: text(f, sep=";").replace(";", " ;\u00a0"),
    "space before quotes": lambda f: text(f, sep=";", quoting=1).replace(";", ", "),
    "letter case": lambda f: text(f.rename(columns=str.title)),
    "minus signs": lambda f: text(f).replace("-", "\u2212"),
    "newline in a cell": lambda f: text(f).replace("south, upper", "south\nupper"),
    **{
        f"missing as {word}": lambda f, word=word: text(f, na_rep=word)
        for word in ("n/a", "#N/A", "NULL", ".", "nan")
    },
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode("utf-16")),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_same_fit_however_it_was_saved(tmp_path, frame, way):
    path, expected = save(tmp_path / "data.csv", SAVED[way](frame)), expected_fit(frame)
    for target in ("outcome", -1, 4):
        fit = br.fit(path, target, covariates="site", missing="mean")
        assert_same_fit(fit, expected)
    assert [name.lower() for name in fit.table().index] == ["größe", "dose", "age"]
    assert fit.covariate_names[0].lower() == "site[north]"
    assert_close(
        fit.predict(path),
        expected.predict(
            frame.iloc[:, :3].to_numpy(), pd.get_dummies(frame.site, drop_first=True).to_numpy()
        ),
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(
    n=st.integers(3, 40), p=st.integers(1, 12), sep=st.sampled_from(",;\t |"), header=st.booleans(),
    style=st.sampled_from(["%.17g", "%.6e", "%.3f", "%.0f"]), seed=st.integers(0, 999),
)  # fmt: skip
def test_numbers_are_read_exactly(tmp_path, n, p, sep, header, style, seed):
    path = tmp_path / "numbers.txt"
    values = np.random.default_rng(seed).normal(0, 300, (n, p))
    np.savetxt(path, values, style, sep, header=sep.join(f"c{j}" for j in range(p)) * header)
    opened = br.Table(path, decimal="." if (sep, style) == (";", "%.3f") else None)
    br.convert(opened, tmp_path / "numbers.zarr", overwrite=True)
    import zarr

    assert np.array_equal(
        zarr.open_array(tmp_path / "numbers.zarr/X"), np.loadtxt(path, delimiter=sep, ndmin=2)
    )


@pytest.mark.parametrize(
    ("content", "pattern", "settled"),
    [
        ("0,1,2\n5,1,7\n2,9,4\n3,3,8\n", "names or data.*--header", {"header": True}),
        (
            "a;b;c\n5;1.000;7\n2;9.000;4\n3;3.000;8\n",
            "'1.000' could be.*--decimal",
            {"decimal": "."},
        ),
        (
            "a\tb\tc\n5\t1,000\t7\n2\t9,000\t4\n3\t3,000\t8\n",
            "'1,000' could be.*--decimal",
            {"decimal": ","},
        ),
        ("2019,2020,2021\n5,1,7\n2,9,4\n3,3,8\n", "names or data.*--header", {"header": True}),
        (
            "a,b,c\n5,1,7\n2,9,4\n3,3,8\n".encode("utf-16-le"),
            "--encoding",
            {"encoding": "utf-16-le"},
        ),
        ("#DIV/0!,2,3\n5,1,7\n2,9,4\n3,3,8\n", "names or data", {"skip_rows": 1}),
        ("left,right,top\na,b,c\n5,1,7\n2,9,4\n3,3,8\n", "Line 2 .*'a'", {"skip_rows": 1}),
    ],
)
def test_ambiguity_names_the_setting_that_settles_it(tmp_path, content, pattern, settled):
    path = save(tmp_path / "data.csv", content)
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(path, -1, 1.0)
    assert_matches(
        br.fit(br.Table(path, **settled), -1, 1.0),
        DenseFit([[5, 1], [2, 9], [3, 3]], [7, 4, 8], 1.0),
    )


@pytest.mark.parametrize(
    ("line", "pattern"),
    [
        ("1,2o,3,north,5", r"Line 48 of .*data.csv has '2o' in column 2 \('dose'\)"),
        ("1,2,3,north", "Line 48 .* 4 cells where 5"),
        ("1,2,3,north,5,6", "Line 48 .* 6 cells where 5"),
        ('1,2,3,"north,5', "Line 48 .* quote"),
        ('1,"2,5",3,north,5', "'2,5'.*--decimal"),
        ("1,2,inf,north,5", r"infinity at line 48, column 3 \('age'\) of .*data.csv"),
        ("1,2,3,,5", "NaN at row 44.*site"),
    ],
)
def test_a_bad_cell_is_named_by_line_and_column(tmp_path, frame, line, pattern):
    lines = ["A title", "", *text(frame.assign(site=frame.site.str[:5])).splitlines()]
    lines[47] = line
    with pytest.raises(br.BigridgeError, match=pattern):
        br.fit(
            save(tmp_path / "data.csv", "\n".join(lines)),
            "outcome",
            covariates="site",
            missing="mean",
        )


@pytest.mark.parametrize(
    "content",
    [b"", b"a,b\n", gzip.compress(b"1,2\n" * 999, mtime=0)[:-9], b"\x01\x00\x00\x00\xff" * 9],
)
def test_files_with_nothing_to_read(tmp_path, content):
    with pytest.raises(br.BigridgeError):
        br.fit(save(tmp_path / "data.csv", content), -1)


@pytest.mark.slow
def test_a_very_wide_file(tmp_path):
    thresholds.reset()
    X = np.random.default_rng(0).integers(0, 3, (30, 100_000))
    y = X[:, :50].sum(axis=1)
    np.savetxt(
        tmp_path / "wide.csv",
        np.c_[X, y],
        "%d",
        ",",
        header=",".join(f"m{j}" for j in range(100_001)),
        comments="",
    )
    assert_same_fit(br.fit(tmp_path / "wide.csv", -1, 1e5, memory="60MB"), br.fit(X, y, 1e5))


@pytest.mark.parametrize("suffix", ["zarr", "h5"])
def test_convert_keeps_roles_and_names(tmp_path, cli, frame, suffix):
    path, store = save(tmp_path / "data.csv", text(frame, index=True)), tmp_path / f"data.{suffix}"
    cli("convert", path, store, "--target", "outcome", "--covariates", "site")
    for fit in (
        br.fit(store, missing="mean"),
        br.fit(store / "X", store / "y", covariates=store / "covariates", missing="mean"),
    ):
        assert_same_fit(fit, expected_fit(frame))
        assert (fit.column_names, fit.covariate_names[0]) == (
            ("größe", "dose", "age"),
            "site[north]",
        )
    assert "already exists" in cli("convert", path, store, "--drop", "site", fails=True).stderr
    cli("convert", path, "-o", store, "--drop", "site", "--overwrite")
    assert_same_fit(
        br.fit(store, "outcome", missing="mean"),
        br.fit(frame.drop(columns="site"), "outcome", missing="mean"),
    )
    cli("convert", path, tmp_path / f"failed.{suffix}", "--target", "site", fails=True)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["data.csv", store.name]


@pytest.mark.slow
def test_blogfeedback_from_its_files(tmp_path, cli, data, real, reference):
    thresholds.reset()
    with zipfile.ZipFile(data / "BlogFeedback.zip") as archive:
        archive.extractall(tmp_path)
    printed = cli(
        "fit", tmp_path / "blogData_train.csv", "--target", -1, "--json", "-o", tmp_path / "fit"
    ).stdout
    assert json.loads(printed)["penalty"] == pytest.approx(reference["blog"]["mml"], rel=1e-5)
    y = real("blog_test")[1]
    for folder in (tmp_path, data / "BlogFeedback.zip"):
        predicted = pd.read_csv(
            io.StringIO(cli("predict", tmp_path / "fit", folder / "blogData_test*.csv").stdout)
        ).prediction
        assert 1 - np.mean((y - predicted) ** 2) / y.var() == pytest.approx(
            reference["blog"]["test_r2"], rel=1e-5
        )


@pytest.mark.parametrize("n_marked", [1, 5, 60])
@pytest.mark.parametrize("heading", ["#order", "order", None])
def test_ids_that_start_with_a_hash_are_no_comments(tmp_path, frame, heading, n_marked):
    frame = frame.drop(columns=["site", "dose"])
    frame.index = [f"{'#' if row < n_marked else 'n'}{row + 100}" for row in range(60)]
    rows = text(frame, index=True, index_label=heading, header=bool(heading))
    table = br.Table(save(tmp_path / "a.csv", "# exported today\n" + rows), id=heading or 0)
    assert_same_fit(br.fit(table, -1), br.fit(frame, "outcome"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_letter_beyond_ascii_may_come_late(tmp_path, frame, encoding):
    frame = frame.rename(columns={"größe": "size"}).assign(site=["a", "b"] * 28 + ["é€"] * 4)
    path = save(tmp_path / "a.csv", text(frame).encode(encoding))
    for thresholds.text_block_bytes in range(2150, 2250, 7):
        fit = br.fit(path, "outcome", missing="mean")
        assert fit.column_names[-1] == "site[é€]"
        assert ("read as cp1252" in repr(fit)) == (encoding == "cp1252")
