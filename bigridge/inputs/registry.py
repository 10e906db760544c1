"""The table of formats."""

from bigridge.formats.anndata import open_anndata
from bigridge.formats.anndata_objects import AnnData
from bigridge.formats.arrow.format import ArrowObjects, Feather
from bigridge.formats.dask_array import DaskArray
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.foreign import Foreign
from bigridge.formats.format import Format
from bigridge.formats.hdf5.format import Hdf5
from bigridge.formats.kinship import KinshipFormat
from bigridge.formats.libsvm import Libsvm
from bigridge.formats.matrix_market import MatrixMarket
from bigridge.formats.netcdf import ClassicNetCdf
from bigridge.formats.numpy_array import InMemory, NumPyFile, SparseNpz
from bigridge.formats.pandas_frame import Pandas
from bigridge.formats.parquet import Parquet
from bigridge.formats.sparse import SciPySparse
from bigridge.formats.xarray_objects import Xarray
from bigridge.formats.zarr.format import Zarr
from bigridge.genotypes.bed import Plink
from bigridge.genotypes.bgen import Bgen
from bigridge.genotypes.hapmap import HapMap
from bigridge.genotypes.pgen import Pgen
from bigridge.genotypes.raw import Raw
from bigridge.genotypes.sample_tables import (
    HeaderlessSamples,
    OxfordSamples,
    PlinkText,
    SpacedSamples,
)
from bigridge.genotypes.vcf import Vcf
from bigridge.genotypes.vcf_zarr import open_vcf_zarr
from bigridge.inputs.converted import open_converted

CONVENTIONS = (open_converted, open_vcf_zarr, open_anndata)
"""Ways to lay a data set out in a Zarr or HDF5 tree."""

FORMATS = (
    KinshipFormat(),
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
    HapMap(),
    PlinkText(),
    OxfordSamples(),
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
