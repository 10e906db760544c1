"""From the keyword arguments of `summarize` to open inputs, options and a runtime."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypedDict

from bigridge.arrays import Record
from bigridge.design.options import Method, Missing, Options, Precision, Standardize
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing
from bigridge.files import PathLike
from bigridge.formats.specs import DataOrColumns
from bigridge.inputs.assembly import Inputs, assemble
from bigridge.planning.krylov import default_passes

if TYPE_CHECKING:
    from distributed import Client


class Keywords(TypedDict, total=False):
    """The options of `summarize`."""

    covariates: DataOrColumns
    weights: DataOrColumns
    checkpoint: PathLike | None
    intercept: bool
    standardize: Standardize
    shared_scaling: bool
    missing: Missing
    method: Method
    precision: Precision
    seed: int
    tolerance: float
    max_passes: int | None
    memory: int | str | None
    client: Client | None
    progress: bool | None


KEYWORDS = tuple(Keywords.__annotations__)


def take_keywords(options: Record) -> Record:
    """Remove `summarize`'s keywords from `options`, and return them."""
    return {name: options.pop(name) for name in KEYWORDS if name in options}


def prepare(
    x: object, y: object, keywords: Mapping[str, Any], labels: bool = False, **label_roles: object
) -> tuple[Inputs, Options, Runtime]:
    """Check a call's arguments and open its inputs. With `labels`, y's classes become ±1 codes.

    `label_roles` are any `random` terms, and the name of any column of `folds`.
    """
    if unknown := [name for name in keywords if name not in KEYWORDS]:
        raise BigridgeError(
            f"There is no option {listing(unknown)}. The options are {listing(KEYWORDS, 20)}."
        )

    if leaves_passes_open := keywords.get("max_passes") is None:
        keywords = {**keywords, "max_passes": Options.max_passes}

    def given_for(kind: type[Options | Runtime]) -> Record:
        return {each.name: keywords[each.name] for each in fields(kind) if each.name in keywords}

    options, runtime = Options(**given_for(Options)), Runtime(**given_for(Runtime))
    roles = {"y": y, "covariates": keywords.get("covariates"), "weights": keywords.get("weights")}
    roles |= {role: value for role, value in label_roles.items() if not _is_nothing(value)}
    inputs = assemble(x, roles, runtime, options.intercept, options.missing, labels)
    if inputs.is_panel and options.missing == "error":
        options = replace(options, missing="mean", checks_calls=True)
    if leaves_passes_open:
        options = replace(options, max_passes=default_passes(inputs, options, runtime))
    return inputs, options, runtime


def _is_nothing(value: object) -> bool:
    return value is None or (isinstance(value, list | tuple) and not value)
