"""xarray's objects, and classic NetCDF."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from oracle import assert_close, assert_same_fit
from reading import assert_reads, netCDF4
from samples import opened, refused, simulate

import bigridge as br
from bigridge.thresholds import thresholds


def labelled(X):
    rows, columns = [f"s{i}" for i in range(len(X))], [f"g{j}" for j in range(X.shape[1])]
    return xr.DataArray(X, {"sample": rows, "gene": columns}, name="X")


@pytest.mark.parametrize("form", ["memory", "lazy", "dask"])
def test_a_data_array(tmp_path, xy, form):
    X, y = xy
    labelled(X).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc", chunks=7 if form == "dask" else None) as array:
        array = array.load() if form == "memory" else array
        fit = br.fit(array, xr.DataArray(y, dims="sample"))
        assert_same_fit(fit, br.fit(X, y))
        assert fit.column_names == tuple(array.gene.values)
        assert opened(array).ids.individual.to_pylist() == list(array["sample"].values)
        assert_close(fit.predict(array[:, ::-1]), fit.predict(X))
        assert assert_reads(array[2:].T, X[2:].T).paths == [tmp_path / "a.nc"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_lazy_array_is_never_loaded(tmp_path, kind):
    X, y = simulate(50_000, 100)
    xr.DataArray(X, name="X").to_netcdf(tmp_path / "a.nc", format=kind)
    expected = br.fit(X, y)
    with xr.open_dataarray(tmp_path / "a.nc") as array:
        for data in (array, tmp_path / "a.nc/X"):
            tracemalloc.start()
            fit = br.fit(data, y, memory="20MB")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 20e6
            assert_same_fit(fit, expected)


def test_a_response_is_joined_by_its_coordinate():
    X, y = simulate(12, 3)
    array = labelled(X)
    response = xr.DataArray(y, {"sample": array["sample"]})
    assert_same_fit(br.fit(array, response[::-1]), br.fit(X, y))


def test_what_is_no_matrix_is_refused():
    X, y = simulate(10, 3)
    with refused(r"Dataset, which holds 'X'.*data\['X'\]"):
        br.fit(labelled(X).to_dataset(), y)
    with refused(r"\.stack\(feature=\['lat', 'lon'\]\)"):
        br.fit(xr.DataArray(np.ones((10, 2, 2)), dims=("time", "lat", "lon")), y)


def test_the_same_times_in_another_order_are_refused():
    X, y = simulate(10, 3)
    times = {"time": np.arange(10).astype("M8[D]")}
    with refused("another order"):
        br.fit(xr.DataArray(X, times, ("time", "gene")), xr.DataArray(y, times)[::-1])


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("dtype", ["i1", "i2", "f8"])
def test_record_variables(tmp_path, dtype, alone):
    thresholds.netcdf_window_bytes = 100
    X, path = np.arange(33).reshape(11, 3), tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None)
        file.createDimension("column", 3)
        file.createVariable("größe", dtype, ("time", "column"))[:] = X
        if not alone:
            file.createVariable("y", "i2", "time")[:] = -X[:, 0]
    assert assert_reads(path / "größe", X).paths == [path]
    if not alone:
        assert_reads(path / "y", -X[:, 0])


def test_classic_files_that_are_refused(tmp_path):
    path = tmp_path / "a.nc"
    xr.DataArray(np.eye(30), name="X").to_netcdf(path, format="NETCDF3_CLASSIC")
    with refused("holds 'X'. Name one"):
        opened(path)
    for length in (2000, 30, 4):
        path.write_bytes(path.read_bytes()[:length])
        with refused("cut short"):
            opened(path / "X")
    netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA").close()
    with refused("CDF-5.*nccopy"):
        opened(path / "X")
