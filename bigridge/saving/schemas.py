"""What a saved file or a checkpoint holds of each class: the name of its encoding, and its fields.

These names are the format. If an attribute is renamed, its entry says what it is saved as; if the
fields change, so does the format's version, with a step in `upgrade.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigridge.arrays import Record
from bigridge.blocks.dataset import RowValues
from bigridge.blocks.expansion import Terms
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.by_rows import RowDesign
from bigridge.design.contents import Contents, Piece
from bigridge.design.gram import GramMoments
from bigridge.design.layout import Layout
from bigridge.design.moments import Moments
from bigridge.design.options import Options, Route
from bigridge.design.standardisation import Standardisation
from bigridge.design.tall.sharing import PatternMoments
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.tall.sums import PatternSums, RowStatistics
from bigridge.design.tsqr import QrMoments
from bigridge.design.wide.statistics import WideStatistics, XMoments
from bigridge.inputs.recipe import Recipe
from bigridge.inputs.schema import Schema
from bigridge.inputs.terms import Term
from bigridge.kernels.moments import ColumnSums
from bigridge.solvers.cholesky.estimate import RitzEstimate
from bigridge.solvers.eigen import EigenSolver
from bigridge.solvers.krylov.errors import Quadrature
from bigridge.solvers.krylov.solver import KrylovSolver
from bigridge.solvers.shards import ShardLabel
from bigridge.solvers.side import Dual, Primal
from bigridge.solvers.solver import RoundingBounds
from bigridge.spectrum.calibrated import CalibratedTraces
from bigridge.spectrum.choice import Choice
from bigridge.spectrum.quadrature import Traces
from bigridge.spectrum.spectrum import Spectrum

TYPE = "encoding"


class _Encoding(NamedTuple):
    name: str
    attributes: dict[str, str]  # by the name under which each is saved
    build: Callable[..., object]


_BY_CLASS: dict[type, _Encoding] = {}
_BY_NAME: dict[str, _Encoding] = {}


def register(
    name: str, kind: type, fields: str, build: Callable[..., object] | None = None
) -> None:
    """Say how a class is saved.

    Args:
        fields: Its attributes, with spaces between. "old=new" saves the attribute new as old.
        build: What makes an instance from those attributes, if the class itself does not.
    """
    pairs = (field.split("=") for field in fields.split())
    attributes = {pair[0]: pair[-1] for pair in pairs}
    _BY_CLASS[kind] = _BY_NAME[name] = _Encoding(name, attributes, build or kind)


def encode(value: Any) -> Any:
    """The value with each instance of a registered class, in any list or dict, as a record."""
    if encoding := _BY_CLASS.get(type(value)):
        fields = encoding.attributes.items()
        return {TYPE: encoding.name} | {name: encode(getattr(value, own)) for name, own in fields}
    if isinstance(value, dict):
        return {name: encode(each) for name, each in value.items()}
    return list(map(encode, value)) if isinstance(value, list) else value


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return list(map(decode, value))
    if not isinstance(value, dict):
        return value
    if TYPE not in value:
        return {name: decode(each) for name, each in value.items()}
    encoding = _BY_NAME[value[TYPE]]
    return encoding.build(**{own: decode(value[name]) for name, own in encoding.attributes.items()})


def _moments(kind: type[Moments], **fields: Any) -> Moments:
    moments = kind(0, 0)
    vars(moments).update(fields)
    if isinstance(moments, QrMoments):
        moments.root = np.asfortranarray(moments.root)
    return moments


def _schema(column_levels: Iterable[Any], **fields: Any) -> Schema:
    return Schema(column_levels=tuple(each and tuple(each) for each in column_levels), **fields)


def _terms(powers: int, products: int, knots: Iterable[Iterable[float]]) -> Terms:
    return Terms(powers, products, tuple(map(tuple, knots)))


def _choice(status: Sequence[str], **fields: Any) -> Choice:
    return Choice(status=np.array(status), **fields)


def _wide_statistics(moments: Iterable[XMoments], **fields: Any) -> WideStatistics:
    lists: Record = {name: fields[name] and list(fields[name]) for name in ("kernels", "errors")}
    return WideStatistics(**fields | lists, columns=[[each] for each in moments])


# The job
register(
    "layout",
    Layout,
    "n_input_rows n_columns n_covariates n_responses single_response column_names covariate_names "
    "response_names notes",
)
register(
    "schema",
    Schema,
    "n_columns column_names counted_alleles other_alleles covariate_names covariate_levels "
    "covariate_positions id_names roles terms samples column_levels category_gaps side_id_names "
    "na covariate_na unpacks weights_name chromosomes positions has_id case_control records "
    "keep_codes column_kinds stored_share kinship random_names random_from",
    _schema,
)
register("term", Term, "name kind width size levels families codes root digest")
register("terms", Terms, "powers products knots", _terms)
register(
    "options",
    Options,
    "intercept standardize missing method precision seed tolerance max_passes shared_scaling "
    "checks_calls",
)
register("route", Route, "axis method single")
register("row values", RowValues, "responses covariates weights observed")
register(
    "recipe", Recipe, "text intercept missing labels repeated by_position has_ids follows_schema"
)
register("piece", Piece, "length signature paths")
register("contents", Contents, "pieces files file_names id_digests")
register("shard", ShardLabel, "index count job")

# The statistics of a pass
_MOMENTS = "n_design n_responses count weight log_weight origin offset"
register(
    "gram moments",
    GramMoments,
    f"{_MOMENTS} scatter cross squares gap_cross gap_gram errors",
    partial(_moments, GramMoments),
)
register("qr moments", QrMoments, f"{_MOMENTS} root", partial(_moments, QrMoments))
register("pattern moments", PatternMoments, "responses moments")
register(
    "tall statistics", TallStatistics, "complete partial rows_used imputed squared_gaps is_final"
)
register("x moments", XMoments, "positions mean variance products")
register(
    "wide statistics",
    WideStatistics,
    "method kernels members moments errors imputed moment_error row_gaps",
    _wide_statistics,
)
register("column sums", ColumnSums, "weight mean scatter others_mean cross")
register("pattern sums", PatternSums, "responses x others sketches")
register("row statistics", RowStatistics, "patterns rows_used imputed squared_gaps")

# Solvers
register(
    "standardisation",
    Standardisation,
    "intercept n_rows weight log_weight x_mean x_variance multiplier covariate_centre whitener "
    "x_loadings y_centre y_loadings y_squares total_variance shared_mean",
)
register("row design", RowDesign, "standardisation response")
register(
    "column design",
    ColumnDesign,
    "standardisation kept weights whitened probe fingerprint fingerprint_error",
)
register("primal", Primal, "responses design")
register("dual", Dual, "responses design")
register("rounding bounds", RoundingBounds, "floor smallest deficient root_floor eps")
_SOLVER = "side eigenvalues=values vectors z rho remainder bounds"
register("eigen", EigenSolver, _SOLVER)
register("krylov", KrylovSolver, f"{_SOLVER} quadrature")
register("traces", Traces, "leading nodes weights count total")
register(
    "quadrature",
    Quadrature,
    "traces lower residuals passes least_penalty leak tolerance wanted is_graded n_repeats",
)
register(
    "calibrated traces",
    CalibratedTraces,
    "nodes weights n_probes moments penalties log_determinants",
)
register("ritz estimate", RitzEstimate, "ritz_values=values first last vectors traces lift bounds")

# Fits
register(
    "spectrum",
    Spectrum,
    "eigenvalues z rho m dimension log_weight total_variance counts least_penalty n_repeats "
    "n_columns noise_df noise_squares",
)
register(
    "choice", Choice, "penalty status converged details component_penalties nodes curve", _choice
)
