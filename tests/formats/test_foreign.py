"""What bigridge does not read is refused by name, and text is never taken for it."""

import gzip
import io
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
from oracle import assert_same_fit
from samples import save, simulate, text

import bigridge as br

FRAME = pd.DataFrame({"a": [1.0, 2, 4], "y": [1.0, 3, 2]})


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def sqlite(path):
    with closing(sqlite3.connect(path)) as connection:
        FRAME.to_sql("data", connection)


def tar(path):
    with tarfile.open(path, "w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())


def starting(content):
    return lambda path: save(path, content)


WRITERS = [
    ("Excel", lambda path: zipped(path, {"[Content_Types].xml": "", "xl/workbook.xml": ""})),
    ("Excel", starting(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0")),
    ("OpenDocument", lambda path: zipped(path, {"mimetype": "", "content.xml": ""})),
    ("Stata", FRAME.to_stata),
    ("Stata", lambda path: FRAME.to_stata(path, version=118)),
    ("SPSS", starting(b"$FL2@(#) IBM SPSS STATISTICS\2\0\0\0")),
    ("SAS", starting(bytes(12) + b"\xc2\xea\x81\x60")),
    ("R data", starting(gzip.compress(b"X\n\0\0\0\3\0\4\3\1"))),
    ("R data", starting(b"RDX3\nX\n\0\0\0\3")),
    ("pickle", FRAME.to_pickle),
    ("pickle", starting(pickle.dumps({"a": 1}, 0))),
    ("PyTorch", lambda path: zipped(path, {"x/data.pkl": "", "x/version": ""})),
    ("safetensors", starting(b'\x40\0\0\0\0\0\0\0{"X":')),
    ("SQLite", sqlite),
    ("DuckDB", starting(b"checksumDUCK@\0\0\0")),
    ("JSON", FRAME.to_json),
    ("JSON", lambda path: FRAME.to_json(path, orient="records", lines=True)),
    ("JSON", lambda path: FRAME.to_json(path, orient="values", indent=2)),
    ("HTML", FRAME.to_html),
    ("XML", lambda path: FRAME.to_xml(path, parser="etree")),
    ("ARFF", starting("% note\n\n@RELATION r\n@attribute a real\n@data\n1\n")),
    ("ORC", FRAME.to_orc),
    ("Avro", pl.DataFrame({"a": [1]}).write_avro),
    ("PDF", starting("%PDF-1.4\n")),
    ("tar", tar),
    ("7z", starting(b"7z\xbc\xaf\x27\x1c\0\4")),
    ("MATLAB.*-v7.3", lambda path: scipy.io.savemat(path, {"X": np.eye(2)}, appendmat=False)),
]


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_refused_by_signature(tmp_path, name, write):
    write(path := tmp_path / "misnamed.csv")
    archive = zipped(tmp_path / "a.zip", {"b.csv": path.read_bytes(), "README": "Hello"})
    for given in (path, archive / "b.csv"):
        with pytest.raises(br.BigridgeError, match=f" is [^/]*{name}"):
            br.fit(given, "y")


def test_refused_by_suffix(tmp_path):
    with pytest.raises(br.BigridgeError, match="joblib file"):
        br.fit(save(tmp_path / "a.joblib", b"x^\1\2\3"), "y")


def test_what_must_be_unpacked(tmp_path):
    content = FRAME.to_parquet()
    for path in (
        zipped(tmp_path / "a", {"b": content}),
        save(tmp_path / "b", gzip.compress(content)),
    ):
        with pytest.raises(br.BigridgeError, match=r"is a Parquet file.*Unpack"):
            br.fit(path, "y")


@pytest.mark.parametrize(
    "heading", ["PAR1", "ARROW1", "PK", "BZh9", "ORC", "GRIB", "FEA1", "<DATE>", "[Na]", "{a}", "%"]
)
def test_a_heading_is_no_signature(tmp_path, heading):
    X, y = simulate(20, 1)
    frame = pd.DataFrame({heading: X[:, 0], "y": y, "note": "PAR1"})
    path = save(tmp_path / "a", text(frame).strip())
    assert_same_fit(br.fit(br.Table(path, drop="note"), "y"), br.fit(X, y))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["a.xls", "a.xlsx", "a.mat", "a.json"])
def test_misnamed_text_is_read(tmp_path, name, encoding):
    path = save(tmp_path / name, text(FRAME, sep="\t").encode(encoding))
    assert_same_fit(br.fit(path, "y", 1.0), br.fit(FRAME, "y", 1.0))


def test_a_preamble_can_be_skipped(tmp_path):
    path = save(tmp_path / "a.csv", '{"units": "m"}\n' + text(FRAME))
    assert_same_fit(br.fit(br.Table(path, skip_rows=1), "y", 1.0), br.fit(FRAME, "y", 1.0))


class OnDevice:
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("it is on another device")


@pytest.mark.parametrize(
    "data",
    [OnDevice(), dask.delayed(np.eye)(3), FRAME.groupby("a"), pl.col("a"), pl.DataFrame, {1, 2}],
)
def test_unknown_objects(data):
    with pytest.raises(br.BigridgeError, match="X"):
        br.fit(data, [1, 2, 3])
