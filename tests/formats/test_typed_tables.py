"""pandas, Parquet, Feather, Arrow and polars mean the same by the same table."""

import datetime
import json
import pickle
import subprocess
import sys
import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from oracle import DenseFit, assert_close, assert_matches, assert_same_fit
from samples import opened, simulate

import bigridge as br
from bigridge.engine.resources import Runtime
from bigridge.formats.table import Kind
from bigridge.inputs.opener import Opener


def table_of(data):
    return opened(data).table


def write_ipc(path, table, new=pa.ipc.new_file, compression=None):
    with new(path, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, 7)
    return path


def write_parquet(path, table):
    pq.write_table(table, path, row_group_size=7)
    return path


class Exporter:
    """Another library's table, known only by Arrow's C interface."""

    def __init__(self, data):
        self._data = data

    def __arrow_c_stream__(self, requested_schema=None):
        return self._data.__arrow_c_stream__(requested_schema)


FILES = {
    "parquet": write_parquet,
    "feather": write_ipc,
    "feather-lz4": lambda path, table: write_ipc(path, table, compression="lz4"),
    "stream": lambda path, table: write_ipc(path, table, pa.ipc.new_stream, "zstd"),
}
WITH_INDEX = FILES | {
    "table": lambda _, table: table,
    "batch": lambda _, table: table.combine_chunks().to_batches()[0],
    "reader": lambda _, table: table.to_reader(7),
    "exporter": lambda _, table: Exporter(table),
    "dataset": lambda path, table: ds.dataset(write_ipc(path, table), format="ipc"),
    "pandas": None,
}
FORMS = WITH_INDEX | {
    "pandas-arrow": lambda _, table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda _, table: pl.from_arrow(table),
    "lazy": lambda _, table: pl.from_arrow(table).lazy(),
    "polars-feather": lambda path, table: pl.from_arrow(table).write_ipc(path) or path,
}


@pytest.fixture
def convert(tmp_path, form):
    paths = (tmp_path / f"data{number}" for number in range(99))
    if form == "pandas":
        return lambda frame: frame
    return lambda frame: FORMS[form](next(paths), pa.Table.from_pandas(frame))


@pytest.mark.parametrize("form", FORMS)
def test_kinds_and_values(convert, form):
    day = datetime.date(2020, 1, 2)
    columns = {
        "real": (Kind.NUMBER, [1.5, None, 2.0], "f4"),
        "count": (Kind.NUMBER, [2**60 + 1, None, 3], "Int64"),
        "money": (Kind.NUMBER, [Decimal("1.25"), None, Decimal("2.50")], object),
        "nothing": (Kind.NUMBER, [None] * 3, object),
        "flag": (Kind.BOOLEAN, [True, None, False], object),
        "digits": (Kind.TEXT, ["1", None, "02"], object),
        "town": (Kind.CATEGORY, ["b", None, "a"], "category"),
        "day": (Kind.DATE, [day, None, day], object),
        "wait": (Kind.DATE, [datetime.timedelta(1), None, datetime.timedelta(2)], "m8[us]"),
        "blob": (Kind.OTHER, [b"a", None, b"b"], object),
        "tags": (Kind.OTHER, [["a"], None, ["b", "c"]], object),
    }
    if form in (*WITH_INDEX, "pandas-arrow"):  # polars has only categories of text
        columns["batch"] = (Kind.CATEGORY, [3, None, 1], "category")
        columns["dose"] = (Kind.CATEGORY, [0.5, None, 1.5], "category")
        columns["sick"] = (Kind.CATEGORY, [True, None, False], "category")
    frame = pd.DataFrame(
        {name: pd.Series(each[1], dtype=each[2]) for name, each in columns.items()}
    )
    table = table_of(convert(frame))
    assert table.names_of(table.columns) == tuple(columns)
    assert (table.row_names, table.index_column, table.n_rows) == (None, None, 3)
    for column, (kind, values, _) in zip(table.columns, columns.values(), strict=True):
        assert (table.kind(column), table.values(column).to_pylist()) == (kind, values)
    expected = [[1.5, 2.0**60, 1.25, np.nan, 1], [np.nan] * 5, [2, 3, 2.5, np.nan, 0]]
    np.testing.assert_array_equal(table.numbers(range(5)).read(), expected)


@pytest.mark.parametrize("form", WITH_INDEX)
@pytest.mark.parametrize(
    ("index", "role"),
    [
        (pd.Index(["c", "a", "b"]), "row_names"),
        (pd.CategoricalIndex(["c", "a", "b"], name="who"), "row_names"),
        (pd.Index([7, 5, 6]), "index_column"),
        (pd.RangeIndex(4, 7), "index_column"),
        (pd.RangeIndex(3, name="who"), "index_column"),
        (pd.date_range("2020", periods=3, name="day", unit="us"), "index_column"),
    ],
)
def test_an_index(convert, index, role):
    table = table_of(convert(pd.DataFrame({"e": [[1, 2]] * 3, "a": 1.0}, index=index)))
    column = getattr(table, role)
    assert {table.row_names, table.index_column} == {column, None}
    assert (table.name(column), table.values(column).to_pylist()) == (index.name or "", list(index))
    assert table.names_of(table.columns) == ("e[0]", "e[1]", "a")
    assert not index.name or table.find([index.name]) == [column]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", FORMS)
def test_a_fit_matches_by_name(tmp_path, convert, form, xy):
    X, y = xy
    site = np.resize(["north", "south", "west"], len(y))
    frame = pd.DataFrame(X).add_prefix("v").assign(site=pd.Categorical(site), y=y)
    coded = pd.get_dummies(site, drop_first=True, dtype=float)
    data = convert(frame)
    fit, dense = br.fit(data, "y", 2.0, covariates="site"), DenseFit(X, y, 2.0, coded)
    assert_matches(fit, dense)
    fit.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit")
    for new in (data, convert(frame.iloc[:, ::-1])):
        assert_close(loaded.predict(new), dense.predict(X, coded))
    if form in FILES:
        assert_close(loaded.summary.fit("loo").coef, fit.summary.fit("loo").coef)
        with pytest.raises(br.BigridgeError, match="would change the input"):
            fit.predict(data, out=data / "out.csv")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("form", FORMS)
def test_lists_are_columns(convert, form, xy):
    X, y = xy
    X, lists = X.copy(), list(X[:, 1:])
    lists[0] = lists[20] = None
    X[[0, 20], 1:] = np.nan
    frame = pd.DataFrame({"a": X[:, 0], "embedding": lists, "y": y})
    fit = br.fit(convert(frame), 2, 2.0, missing="mean")
    assert_matches(fit, DenseFit(X, y, 2.0, missing="mean"))
    assert list(fit.table().index[-X.shape[1] :][:2]) == ["a", "embedding[0]"]
    dropped = br.fit(br.Table(convert(frame), drop="Embedding"), "y", 2.0)
    assert_matches(dropped, DenseFit(X[:, :1], y, 2.0))

    table = table_of(convert(frame))
    assert table.values(2).to_pylist() == [None if np.isnan(each) else each for each in X[:, 2]]
    source = table.numbers([3, 0, 1])
    copies = [pickle.loads(pickle.dumps(source))]
    if form in FILES:
        copies.append(Opener(Runtime(), "X").reopen(json.loads(json.dumps(source.address()))))
        assert table_of(br.Table(**table.origin)).names == table.names
    for copy in copies:
        np.testing.assert_array_equal(copy.read(slice(5, 25)), X[5:25, [3, 0, 1]])


@pytest.mark.parametrize("form", FORMS)
def test_ragged_lists_are_refused_by_row(convert):
    X, y = simulate(30, 4)
    frame = pd.DataFrame({"a": X[:, 0], "e": [*X[:17], X[17, :3], *X[18:]], "y": y})
    with pytest.raises(br.BigridgeError, match=r"Row 17 .* 3 numbers in 'e'.* has 4"):
        br.fit(convert(frame), "y")
    assert_same_fit(br.fit(br.Table(convert(frame), drop="e"), "y"), br.fit(X[:, :1], y))


@pytest.mark.parametrize("form", ["parquet", "feather", "table"])
def test_lists_of_a_declared_length(tmp_path, form):
    X, y = simulate(30, 4)
    X = X.astype("f4")
    fixed = pa.FixedSizeListArray.from_arrays(X.ravel(), 4)
    for lists in (fixed, pa.FixedShapeTensorArray.from_numpy_ndarray(X)):
        data = FORMS[form](tmp_path / "data", pa.table({"e": lists})[3:])
        assert_matches(br.fit(data, y[3:], 2.0), DenseFit(X[3:].astype(float), y[3:], 2.0))


@pytest.mark.slow
def test_one_large_row_group_of_lists_is_never_held(tmp_path):
    values = np.random.default_rng(0).random(200_000 * 128, "f4")
    lists = pa.ListArray.from_arrays(np.arange(0, len(values) + 1, 128), values)
    pq.write_table(pa.table({"e": lists, "y": values[::128]}), tmp_path / "a.parquet")
    code = (
        "import sys, bigridge, pyarrow; bigridge.fit(sys.argv[1], 'y', 1.0, memory='30MB');"
        "print(pyarrow.default_memory_pool().max_memory())"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.parquet"]))
    assert peak < values.nbytes / 4


@pytest.mark.parametrize("form", ["pandas", "table", "reader"])
def test_intervals_are_categories(convert, form):
    frame = pd.DataFrame({"band": pd.cut([1, 9, 3], [0, 2, 4]), "a": [5, 6, 7]})
    table = table_of(convert(frame))
    assert (table.kind(0), table.text(0).to_pylist()) == (Kind.CATEGORY, ["(0, 2]", None, "(2, 4]"])
    assert table.numbers([1]).read().tolist() == [[5], [6], [7]]


def test_series_and_arrays():
    X, y = simulate(30, 3)
    batch = np.arange(30) % 3
    dense = DenseFit(X, y, 2.0, np.eye(3)[batch][:, 1:])
    chunked = pa.chunked_array([y[:9], y[9:]])
    for response in (pa.array(y), chunked, pl.Series("y", y), Exporter(chunked)):
        for covariate in (pa.array(batch).dictionary_encode(), pd.Categorical(batch)):
            fit = br.fit(pl.Series(X), response, 2.0, covariates=covariate)
            assert fit.coef.shape == (3,)
            assert_matches(fit, dense)


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table, pl.DataFrame])
def test_a_list_of_tables_is_one_table(library):
    X, y = simulate(30, 2)
    first = library({"a": X[:9, 0], "b": X[:9, 1], "y": y[:9]})
    second = library({"y": y[9:], "b": X[9:, 1], "a": X[9:, 0]})
    assert_same_fit(br.fit([first, second], "y"), br.fit(X, y))
    assert table_of([first, second]).index_column is None


def test_frames_with_different_categories_keep_them():
    parts = [pd.DataFrame({"batch": pd.Categorical(each)}) for each in ([1, 2], [2, 3])]
    assert table_of(parts).kind(0) is Kind.CATEGORY


def test_python_objects_in_a_frame():
    frame = pd.DataFrame(
        {
            "mixed": [Decimal("0.5"), 2, 1.5, pd.NA],
            "huge": [10**30, 1, 2, None],
            "sparse": pd.arrays.SparseArray([0, 1, 0, np.nan], fill_value=0),
            "half": np.array([1, 2, 3, np.nan], "f2"),
            "stray": [1.5, "n/a", 2, None],
            "month": pd.period_range("2020", periods=4, freq="M"),
            "complex": [1j] * 4,
        }
    )
    table = table_of(frame)
    assert list(map(table.kind, table.columns)) == [Kind.NUMBER] * 4 + [
        Kind.TEXT,
        Kind.DATE,
        Kind.OTHER,
    ]
    expected = [[0.5, 2, 1.5, None], [1e30, 1, 2, None], [0, 1, 0, None], [1, 2, 3, None]]
    assert [table.values(column).to_pylist() for column in range(4)] == expected
    np.testing.assert_array_equal(table.numbers(range(4)).read().T, np.array(expected, float))
    assert table_of(pa.table(frame[["month"]])).kind(0) is Kind.DATE


def test_a_dask_frame_with_text(frame):
    frame = frame.fillna(0).assign(flag=np.arange(60) % 2 == 0, count=pd.array(range(60), "Int64"))
    with warnings.catch_warnings(action="ignore"):
        lazy = dd.from_pandas(frame, npartitions=3)
    lazy["site"] = lazy["site"].astype("category")
    expected = br.fit(frame, "outcome", covariates="site")
    assert_same_fit(br.fit(lazy, "outcome", covariates="site"), expected)
    assert_close(expected.predict(lazy), expected.predict(frame))


@pytest.mark.parametrize("form", FILES)
@pytest.mark.parametrize("kept", [9, 200, -8])
def test_a_file_that_is_cut_short(convert, frame, kept):
    path = convert(frame)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(br.BigridgeError, match=r"Could not open .* as (Parquet|Arrow).*Restore"):
        br.fit(path, "outcome")


def test_lazy_objects_that_give_nothing(frame):
    reader = pa.table(frame).to_reader()
    reader.read_all()
    with pytest.raises(br.BigridgeError, match="no rows left"):
        br.fit(reader, "outcome")
    with pytest.raises(br.BigridgeError, match=r"LazyFrame.*absent"):
        br.fit(pl.LazyFrame({"a": [1]}).select("absent"), "a")
