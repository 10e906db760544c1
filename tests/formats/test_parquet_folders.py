"""Parquet in several files: partitions, types that differ, and tables with a log."""

from pathlib import PureWindowsPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import assert_close, assert_same_fit
from samples import opened, refused, simulate

import bigridge as br
from bigridge.engine.resources import Runtime
from bigridge.formats.parquet import partition_of
from bigridge.formats.table import Kind
from bigridge.inputs.opener import Opener


def table_of(data):
    return opened(data).table


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


@pytest.fixture
def partitioned(tmp_path):
    X, y = simulate(36, 2)
    site, year = np.resize(["a/b c", "d", None], 36), np.resize([9, 10], 36)
    table = pa.table({"u": X[:, 0], "site": site, "year": year, "v": X[:, 1], "y": y})
    pq.write_to_dataset(table, folder := tmp_path / "run=1/data", ["year", "site"])
    return folder, table.to_pandas()


def test_partitions_are_categories_at_the_end(partitioned):
    folder, frame = partitioned
    table = table_of(folder)
    names = table.names_of(table.columns)
    assert names == ("u", "v", "y", "year", "site")
    assert list(map(table.kind, table.columns[3:])) == [Kind.CATEGORY] * 2
    read = pa.table(list(map(table.values, table.columns)), names).to_pandas()
    pd.testing.assert_frame_equal(
        read.sort_values("u", ignore_index=True),
        frame[list(names)].sort_values("u", ignore_index=True),
    )
    assert table.names_of(table.find([-1])) == ("y",)


@pytest.mark.parametrize(
    ("pattern", "keys"),
    [
        ("year=9", ("site",)),
        ("*", ("year", "site")),
        ("*/site=d", ("year",)),
        ("*/site=d/*.parquet", ("year",)),
        ("year=9/site=d/*.parquet", ()),
    ],
)
def test_which_folders_count(partitioned, pattern, keys):
    table = table_of(f"{partitioned[0]}/{pattern}")
    for each in (table, table_of(br.Table(**table.origin))):
        assert each.names_of(each.columns) == ("u", "v", "y", *keys)


def test_one_partition_can_be_predicted(partitioned):
    folder, frame = partitioned
    fit = br.fit(br.Table(folder, drop="site"), "y", covariates="year")
    expected = fit.predict(frame[(frame.year == 9) & (frame.site == "d")])
    assert_close(fit.predict(folder / "year=9/site=d"), expected)


def test_windows_paths():
    path = PureWindowsPath(r"C:\data\year=9\site=a%2Fb\k=v.parquet")
    assert partition_of(path) == {"year": "9", "site": "a/b"}


def test_a_nan_category_is_missing(tmp_path):
    table = table_of(write(tmp_path / "a", g=pa.array([1.5, np.nan, None]).dictionary_encode()))
    assert (table.kind(0), table.values(0).to_pylist()) == (Kind.CATEGORY, [1.5, None, None])


def test_types_that_differ_but_agree(tmp_path):
    write(tmp_path / "0.parquet", a=[1, 2], b=[None, None], c=[np.nan] * 2, e=[None, None])
    write(tmp_path / "1.parquet", c=["x", "y"], a=[0.5, 1], b=[True, False], e=[[1, 2], [3, 4]])
    table = table_of(tmp_path)
    assert list(map(table.kind, range(3))) == [Kind.NUMBER, Kind.BOOLEAN, Kind.TEXT]
    assert [table.values(column).to_pylist() for column in table.columns] == [
        [1, 2, 0.5, 1],
        [None, None, True, False],
        [None, None, "x", "y"],
        [None, None, 1, 3],
        [None, None, 2, 4],
    ]


@pytest.mark.parametrize(
    "other",
    [
        ["1", "2"],
        pa.array([1, 2]).dictionary_encode(),
        pa.array([1, 2], pa.timestamp("s")),
        [[1], [2]],
    ],
)
@pytest.mark.parametrize("names", ["01", "10"])
def test_types_that_disagree(tmp_path, other, names):
    write(tmp_path / f"{names[0]}.parquet", a=[1, 2], b=[1, 5], y=[1, 2])
    write(tmp_path / f"{names[1]}.parquet", a=other, b=[2, 3], y=[4, 3])
    with pytest.raises(
        br.BigridgeError, match=r"'a' is stored as .*0\.parquet but as .*1\.parquet"
    ):
        br.fit(tmp_path, "y")
    assert br.fit(br.Table(tmp_path, drop="a"), "y", 1.0).coef.shape == (1,)


def test_an_index_that_only_some_files_store(tmp_path):
    pd.DataFrame({"a": [1, 2, 3]}, index=[5, 3, 4]).to_parquet(tmp_path / "0.parquet")
    pd.DataFrame({"a": [4, 5]}).to_parquet(tmp_path / "1.parquet")
    table = table_of(tmp_path)
    assert table.values(table.index_column).to_pylist() == [5, 3, 4, 0, 1]


def test_an_address_counts_stored_fields(tmp_path):
    batch = pa.array([7, 8]).dictionary_encode()
    path = write(tmp_path / "a.parquet", e=[[1, 2], [3, 4]], a=[5, 6], batch=batch)
    source = Opener(Runtime(), "X").reopen({"parquet": [str(path)], "columns": [1, 2]})
    assert source.read().tolist() == [[5, 7], [6, 8]]


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_tables_with_a_log_are_refused(tmp_path, log, name):
    X, y = simulate(20, 1)
    for file in ("old", "new"):
        path = write(tmp_path / f"t/data/{file}.parquet", a=X[:, 0], y=y)
    (tmp_path / "t" / log).parent.mkdir()
    (tmp_path / "t" / log).write_text('{"add": {}}')
    for pattern in ("", "t", "t/data", "t/*", "t/**", "t/data/*.parquet", "**/*.parquet"):
        with pytest.raises(br.BigridgeError, match=f"{name}.*Export"):
            br.fit(f"{tmp_path}/{pattern}", "y")
    assert_same_fit(br.fit(path, "y"), br.fit(X, y))


def test_every_part_counts_whatever_its_name_or_link(tmp_path):
    X, y = simulate(80, 3)
    frame, folder = pd.DataFrame(X, columns=list("abc")).assign(y=y), tmp_path / "table"
    for each in (folder, tmp_path / "elsewhere"):
        each.mkdir()
    names = ["table/0.parquet.gzip", "table/1_0", "elsewhere/2.snappy", "3.PARQUET"]
    for at, name in enumerate(names):
        frame[20 * at : 20 * at + 20].to_parquet(tmp_path / name, index=False)
    links = {"2": "elsewhere", "3.parquet": "3.PARQUET", "round": "table"}
    for name, target in links.items():
        (folder / name).symlink_to(tmp_path / target)
    (folder / "README.md").write_text("Four parts.")
    assert_same_fit(br.fit(folder, "y"), br.fit(X, y))
    (tmp_path / "3.PARQUET").unlink()
    with refused(r"3\.parquet"):
        br.fit(folder, "y")
