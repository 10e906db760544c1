"""CF attributes and R's NA, against xarray and netCDF4."""

import warnings

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from oracle import assert_close, assert_same_fit
from reading import assert_reads, netCDF4
from samples import opened, refused, simulate

import bigridge as br

F4 = np.float32
ENCODINGS = {
    "nan": {},
    "fill": {"_FillValue": -9999.0},
    "single": {"dtype": "f4", "_FillValue": F4(-999.9)},
    "missing": {"dtype": "f4", "missing_value": 1e20, "_FillValue": None},
    "integer": {"dtype": "i4", "_FillValue": -99},
    "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768},
    "packed-f4": {"dtype": "i2", "scale_factor": F4(0.01), "add_offset": F4(3), "_FillValue": 7},
    "unsigned": {
        "dtype": "i1", "_Unsigned": "true", "scale_factor": 0.2, "add_offset": -25.0,
        "_FillValue": -1,
    },
}  # fmt: skip


def write(folder, kind, dataset, encoding=None):
    """The path, and what xarray reads from it."""
    path = folder / ("a.zarr" if "zarr" in kind else "a.nc")
    with warnings.catch_warnings(action="ignore"):
        if "zarr" in kind:
            dataset.to_zarr(path, zarr_format=int(kind[-1]), encoding=encoding)
        else:
            dataset.to_netcdf(path, format=kind, encoding=encoding)
        return path, xr.load_dataset(path, engine="zarr" if "zarr" in kind else "netcdf4")


KINDS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "zarr2", "zarr3"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_values_are_those_that_xarray_reads(tmp_path, kind, encoding):
    X, y = simulate(20, 4)
    X[4, 1] = y[2] = np.nan
    dataset = xr.Dataset({"X": (("row", "column"), X), "y": ("row", y)})
    path, expected = write(tmp_path, kind, dataset, dict.fromkeys("Xy", ENCODINGS[encoding]))
    assert np.isnan(expected.X[4, 1])
    for name in "Xy":
        assert_reads(path / name, expected[name])
        if "zarr" in kind:
            assert_reads(zarr.open_array(path / name), expected[name])
        elif kind == "NETCDF4":
            with h5py.File(path) as file:
                assert_reads(file[name], expected[name])
        with xr.open_dataset(path, decode_cf=False) as undecoded:
            assert_reads(undecoded[name], expected[name])


@pytest.mark.parametrize("kind", KINDS)
def test_text_coordinates_are_names_and_ids(tmp_path, kind):
    X, _ = simulate(12, 3)
    rows, columns = [f"s{i}" for i in range(12)], ["a", "größe", "ccc"]
    dataset = xr.Dataset({"X": (("row", "column"), X)}, {"row": rows, "column": columns})
    path, _ = write(tmp_path, kind, dataset)
    table = opened(path / "X")
    assert table.matrix().column_names == tuple(columns)
    assert table.ids.individual.to_pylist() == rows


@pytest.mark.parametrize("kind", KINDS)
def test_unmarked_integers_stay_integers(tmp_path, kind):
    counts = np.arange(40, dtype="i4").reshape(10, 4)
    path, _ = write(tmp_path, kind, xr.Dataset({"X": (("row", "column"), counts)}))
    source = assert_reads(path / "X", counts)
    assert source.holds_integers
    assert source.read().dtype.kind == "i"


@pytest.mark.parametrize("version", [2, 3])
def test_a_plain_zarr_fill_value_is_a_number(tmp_path, version):
    counts = np.arange(40).reshape(10, 4)
    zarr.create_array(tmp_path / "X", data=counts, fill_value=0, zarr_format=version)
    assert assert_reads(tmp_path / "X", counts).dtype == counts.dtype


def test_zero_as_xarrays_fill_value_is_missing_with_a_warning(tmp_path):
    dimensions = {"_ARRAY_DIMENSIONS": ["row"]}
    zarr.create_array(tmp_path / "y", data=np.arange(3), attributes=dimensions, zarr_format=2)
    with pytest.warns(br.DataWarning, match="zeros were read as missing"):
        assert_reads(tmp_path / "y", [np.nan, 1, 2])


@pytest.mark.parametrize(
    ("dtype", "attributes", "missing"),
    [
        ("i2", {"missing_value": [-99, 3, 1.5, 1e9]}, [-99, 3]),
        (">i2", {"missing_value": "-99", "_FillValue": [3]}, [-99, 3]),
        ("f4", {"missing_value": np.float64(-99.9)}, [-99.9]),
        ("f8", {"missing_value": F4(-99.9)}, [-99.9]),
        ("f8", {"missing_value": "none", "valid_range": "0 to 1"}, []),
        ("i4", {"rhdf5-NA.OK": [1]}, [-(2**31)]),
        ("i8", {"rhdf5-NA.OK": [1]}, [-(2**63)]),
        ("i1", {"storage.mode": np.array([b"logical"])}, [-128]),
        (h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2}, "u1"), {}, [2]),
    ],
)
def test_marks_of_missing_values(tmp_path, dtype, attributes, missing):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", data=np.array([0, 1, *missing], dtype)).attrs.update(attributes)
    assert_reads(tmp_path / "a.h5/y", [0, 1, *[np.nan] * len(missing)])


def test_the_least_int32_with_no_mark_is_refused(tmp_path):
    X, y = simulate(20, 3)
    X[7, 2] = -(2**31)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"] = X.astype("i4")
    with refused("row 7, column 2 .* -2147483648, which is how R writes NA"):
        br.fit(tmp_path / "a.h5/X", y)


@pytest.mark.parametrize("scale", [[1.0, 2.0], "large", np.nan])
def test_a_scale_that_is_no_number(tmp_path, scale):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=np.eye(2)).attrs["scale_factor"] = scale
    with refused("a.h5/X has the attribute scale_factor="):
        opened(tmp_path / "a.h5/X")


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdfs_default_fill_and_valid_range(tmp_path, kind):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("row", 10)
        file.createDimension("column", 3)
        for dtype in ("f4", "f8", "i4", "i2", "i1"):
            file.createVariable(dtype, dtype, ("row", "column"))[:8] = 1
        file.createVariable("y", "i4", "row")[:8] = 1
        file.createVariable("ranged", "f8", "row")[:] = np.arange(10)
        file["ranged"].valid_range = [0.0, 8.0]
        packed = file.createVariable("packed", "i2", "row")
        packed.scale_factor, packed.valid_min = 0.5, np.int16(4)
        packed[:] = np.arange(10)
        expected = {name: file[name][:].astype(float).filled(np.nan) for name in file.variables}
    with xr.open_dataset(path) as dataset:
        for name, values in expected.items():
            assert_reads(path / name, values)
            assert np.isnan(values).any() == (name != "i1")
            if name != "packed":  # xarray has unpacked it
                assert_reads(dataset[name], values)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("encoding", ["integer", "packed"])
def test_a_saved_summary_and_a_converted_copy_keep_the_meaning(tmp_path, xy, encoding):
    X, y = xy
    X[4, 1] = y[2] = np.nan
    dataset = xr.Dataset({"X": (("row", "column"), X), "y": ("row", y)})
    path, read = write(tmp_path, "NETCDF4", dataset, dict.fromkeys("Xy", ENCODINGS[encoding]))
    expected = br.fit(read.X.values, read.y.values, 2.0, missing="mean")
    br.summarize(path / "X", path / "y", missing="mean").save(tmp_path / "summary")
    assert_same_fit(br.load(tmp_path / "summary").fit(2.0), expected)
    assert_close(expected.predict(path / "X"), expected.predict(read.X.values))
    br.convert(path / "X", tmp_path / "copy.zarr")
    assert_reads(tmp_path / "copy.zarr", read.X)
