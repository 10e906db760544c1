"""A long parse says how far it has come, however its text is packed."""

import gzip
import logging
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from samples import opened, save, simulate, text
from scipy.io import mmwrite
from sklearn.datasets import dump_svmlight_file

from bigridge.thresholds import thresholds

CONTENT = text(pd.DataFrame(simulate(20_000, 4)[0]).add_prefix("x")).encode()


def zipped(folder):
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("1.csv", "2.csv", "unread.txt"):
            archive.writestr(name, CONTENT)
    return folder / "a.zip" / "*.csv"


WAYS = {
    "a.csv": lambda folder: save(folder / "a.csv", CONTENT),
    "a.gz": lambda folder: save(folder / "a.gz", gzip.compress(CONTENT, 1)),
    "a.zst": lambda folder: save(folder / "a.zst", pa.compress(CONTENT, "zstd", asbytes=True)),
    "a.txt": lambda folder: save(folder / "a.txt", CONTENT.decode().encode("utf-16")),
    "1.csv and 1 more": zipped,
}


@pytest.mark.parametrize("name", WAYS)
def test_the_log_gives_the_share_done_and_the_time_left(tmp_path, caplog, name):
    thresholds.text_block_bytes = 2**15
    thresholds.least_log_gap_seconds = 0
    thresholds.log_gap_share = 0
    with caplog.at_level(logging.INFO, "bigridge"):
        opened(WAYS[name](tmp_path)).matrix()
    assert caplog.messages[0] == f"Parsing {name}"
    pattern = rf"Parsing {name}: (\d+)% \(\d+ of \d+ blocks\), about \d+ s left"
    shares = np.array(re.findall(pattern, caplog.text), int)
    assert 0 < shares[0] < 25
    assert (np.diff(shares) >= 0).all()
    assert 75 < shares[-1] < 100


def test_sparse_text_has_a_line_in_the_log(tmp_path, caplog):
    X, y = simulate(20, 3)
    mmwrite(tmp_path / "a.mtx", X)
    dump_svmlight_file(X, y, str(tmp_path / "a.svm"))
    with caplog.at_level(logging.INFO, "bigridge"):
        for name in ("a.mtx", "a.svm"):
            opened(tmp_path / name)
            assert f"Parsing {tmp_path / name}" in caplog.messages
