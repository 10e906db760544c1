"""The table of formats."""

from bigridge.formats.anndata import open_anndata
from bigridge.formats.anndata_objects import AnnData
from bigridge.formats.arrow_objects import ArrowObjects
from bigridge.formats.converted import open_converted
from bigridge.formats.dask_array import DaskArray
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.feather import Feather
from bigridge.formats.foreign import Foreign
from bigridge.formats.format import Format
from bigridge.formats.genotypes.bgen import Bgen
from bigridge.formats.genotypes.pgen import Pgen
from bigridge.formats.genotypes.phenotypes import HeaderlessSamples, SpacedSamples
from bigridge.formats.genotypes.plink import Plink
from bigridge.formats.genotypes.raw import Raw
from bigridge.formats.genotypes.vcf import Vcf
from bigridge.formats.genotypes.vcf_zarr import open_vcf_zarr
from bigridge.formats.hdf5.format import Hdf5
from bigridge.formats.libsvm import Libsvm
from bigridge.formats.matrix_market import MatrixMarket
from bigridge.formats.netcdf import ClassicNetCdf
from bigridge.formats.numpy_array import InMemory, NumPyFile
from bigridge.formats.pandas_frame import Pandas
from bigridge.formats.parquet import Parquet
from bigridge.formats.sparse import SciPySparse
from bigridge.formats.sparse_npz import SparseNpz
from bigridge.formats.xarray_objects import Xarray
from bigridge.formats.zarr.format import Zarr

CONVENTIONS = (open_converted, open_vcf_zarr, open_anndata)
"""Ways to lay a data set out in a Zarr or HDF5 tree."""

FORMATS = (
    Hdf5(CONVENTIONS),
    ClassicNetCdf(),
    Zarr(CONVENTIONS),
    SparseNpz(),
    NumPyFile(),
    Parquet(),
    Feather(),
    Pgen(),  # starts as a .bed does
    Plink(),
    Bgen(),
    Vcf(),
    Raw(),
    SpacedSamples(),
    HeaderlessSamples(),
    MatrixMarket(),
    Foreign(),
    Libsvm(),
    Delimited(),  # takes any file that is left
    Pandas(),
    AnnData(),
    Xarray(),
    DaskArray(),
    SciPySparse(),
    ArrowObjects(),
    InMemory(),  # takes any object that is left
)
"""The first that recognises an input reads it."""


def format_of(data: object) -> Format:
    return next(each for each in FORMATS if each.holds(data))
