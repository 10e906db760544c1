"""One data set, saved in every format with its side files shuffled, never gives another number."""

import os
import uuid
import warnings

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from bed_reader import to_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import DenseFit, assert_matches
from samples import STORAGES, store
from sklearn.datasets import dump_svmlight_file

import bigridge as br

pytestmark = pytest.mark.filterwarnings("ignore:.*(sums up the others|'TOTAL'|'[Tt]otal')")


def written(path, write):
    with warnings.catch_warnings(action="ignore"):
        write(path)
    return path


def csv(frame, path, **options):
    return written(path, lambda path: frame.to_csv(path, **{"index": False} | options))


def indexed(frame):
    return frame.set_index(frame.attrs["id"])


TABLES = {
    "csv": lambda frame, path: csv(frame, path),
    "csv with row numbers": lambda frame, path: csv(frame, path, index=True),
    "csv with row names": lambda frame, path: csv(indexed(frame), path, index=True, index_label=""),
    "semicolons": lambda frame, path: csv(frame, path, sep=";", decimal=",", encoding="utf-16"),
    "spaces": lambda frame, path: csv(frame, path, sep=" ", quoting=2),
    "parquet": lambda frame, path: written(path, frame.to_parquet),
    "parquet with an index": lambda frame, path: written(path, indexed(frame).to_parquet),
    "feather": lambda frame, path: written(path, frame.to_feather),
    "pandas": lambda frame, _: frame,
    "arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "polars": lambda frame, _: pl.from_pandas(frame),
}


def labelled(frame):
    values = indexed(frame)
    coordinates = {"sample": values.index.astype(str).tolist(), "marker": list(values)}
    return xr.DataArray(values.to_numpy(), coordinates, name="X")


def cells(frame):
    with warnings.catch_warnings(action="ignore"):
        return anndata.AnnData(indexed(frame).rename(index=str))


def bed(frame, path):
    values = indexed(frame)
    to_bed(path.with_suffix(".bed"), values.to_numpy(), {"iid": values.index.astype(str)})
    return path


def variable(frame, path, method, **options):
    write = getattr(labelled(frame).to_dataset(), method)
    return written(path, lambda path: write(path, **options)) / "X"


def transposed(frame, path):
    return br.Table(csv(indexed(frame).T, path, index=True), transpose=True, header=True)


WITH_IDS = TABLES | {
    "transposed": transposed,
    "embedding": lambda f, path: written(
        path, f[[f.attrs["id"]]].assign(e=list(indexed(f).to_numpy())).to_parquet
    ),
    "bed": bed,
    "anndata": lambda frame, _: cells(frame),
    "h5ad": lambda frame, path: written(path, cells(frame).write_h5ad),
    "xarray": lambda frame, _: labelled(frame),
    "netcdf-4": lambda frame, path: variable(frame, path, "to_netcdf"),
    "netcdf classic": lambda frame, path: variable(frame, path, "to_netcdf", engine="scipy"),
    "xarray zarr 2": lambda frame, path: variable(frame, path, "to_zarr", zarr_format=2),
    "xarray zarr 3": lambda frame, path: variable(frame, path, "to_zarr", zarr_format=3),
}  # fmt: skip

CSR = scipy.sparse.csr_matrix
BARE = {
    "mtx": lambda X, path: written(
        path.with_suffix(".mtx"), lambda at: scipy.io.mmwrite(at, CSR(X))
    ),
    "sparse npz": lambda X, path: written(
        path.with_suffix(".npz"), lambda at: scipy.sparse.save_npz(at, CSR(X))
    ),
    "libsvm": lambda X, path: written(path, lambda at: dump_svmlight_file(X, X[:, 0], str(at))),
    "dask sparse": lambda X, _: da.from_array(X, (7, 2)).map_blocks(CSR),
}

IDS = {
    "text": lambda n, rng: [f"cow{i}" for i in range(n)],
    "tags": lambda n, rng: rng.choice(np.arange(1000, 9000), n, replace=False),
    "counted": lambda n, rng: np.arange(n) + 1,
    "shuffled count": lambda n, rng: rng.permutation(n),
    "padded": lambda n, rng: [f"{i:04}" for i in range(n)],
}

sides = st.fixed_dictionaries(
    {
        "format": st.sampled_from(list(TABLES)),
        "place": st.integers(0, 3),
        "heading": st.sampled_from(["animal", "IID", "sample_id", "Line", "Tier"]),
        "case": st.sampled_from([str, str.upper, str.lower, str.title]),
        "totals": st.booleans(),
    }
)


def with_ids(columns, ids, layout, rows):
    """In the layout's letter case, and perhaps above a row of totals."""
    heading, place = layout["case"](layout["heading"]), layout["place"]
    frame = pd.DataFrame(columns).rename(columns=layout["case"])
    frame.insert(min(place, frame.shape[1]), heading, ids)
    frame = frame.iloc[rows].reset_index(drop=True)
    if layout["totals"]:
        total = frame.drop(columns=heading).sum(numeric_only=True).round(4)
        frame = pd.concat([frame.astype({heading: str}), total.to_frame().T], ignore_index=True)
        frame.loc[len(frame) - 1, heading] = layout["case"]("Total")
    frame.attrs["id"] = heading
    return frame


def attempt(folder, make_x, ids_kind, layouts, seed):
    """Whether it was fitted; if so, the fit is checked."""
    rng, n = np.random.default_rng(seed), 24
    X, ids = rng.binomial(2, 0.5, (n, 4)).astype(float), IDS[ids_kind](n, rng)
    y, age, weights = (
        (X @ rng.normal(size=4) + rng.normal(size=n)).round(4),
        rng.integers(20, 90, n),
        rng.uniform(1, 2, n).round(4),
    )
    site = np.resize(["north", "south", "east"], n)
    (folder := folder / uuid.uuid4().hex).mkdir()
    values = {"y": {"milk": y}, "covariates": {"age": age, "site": site}, "weights": {"w": weights}}
    roles = {
        role: TABLES[layout["format"]](
            with_ids(columns, ids, layout, rng.permutation(n)),
            folder / role,
        )
        for (role, columns), layout in zip(values.items(), layouts, strict=True)
    }
    try:
        fit = br.fit(make_x(X, ids, folder), penalty=3.0, **roles)
    except br.BigridgeError:
        return False
    assert_matches(
        fit,
        DenseFit(X, y, 3.0, np.c_[age, site == "north", site == "south"], weights),
        None if np.ndim(fit.penalty) == 0 else 0,
    )
    return True


def x_with_ids(kind, layout):
    def make(X, ids, folder):
        own = layout | {"heading": "animal", "totals": layout["totals"] and kind != "bed"}
        frame = with_ids(dict(zip("abcd", X.T, strict=True)), ids, own, slice(None))
        return WITH_IDS[kind](frame, folder / "X")

    return make


@pytest.mark.slow
@pytest.mark.parametrize("kind", WITH_IDS)
@settings(max_examples=int(os.environ.get("BIGRIDGE_DRAWS", 12)))
@given(
    ids=st.sampled_from(list(IDS)), own=sides, seed=st.integers(0, 999),
    layouts=st.tuples(sides, sides, sides),
)  # fmt: skip
def test_the_same_fit_or_a_refusal(tmp_path, kind, ids, own, layouts, seed):
    fitted = attempt(tmp_path, x_with_ids(kind, own), ids, layouts, seed)
    assert fitted or ids != "text"  # only numbers can be mistaken for something else


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*BARE, *STORAGES])
@settings(max_examples=2)
@given(
    ids=st.sampled_from(list(IDS)), layouts=st.tuples(sides, sides, sides), seed=st.integers(0, 999)
)
def test_a_matrix_without_ids_is_never_matched_to_shuffled_files(
    tmp_path, kind, ids, layouts, seed
):
    def make(X, _, folder):
        return BARE[kind](X, folder / "X") if kind in BARE else store(kind, folder, X, (7, 3))

    assert not attempt(tmp_path, make, ids, layouts, seed)
