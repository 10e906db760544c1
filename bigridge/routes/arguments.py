"""From the keyword arguments of `summarize` to opened data and a request."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError, listing
from bigridge.files import PathLike
from bigridge.inputs.assembly import Inputs, assemble
from bigridge.routes.options import Options

_OPTIONS, _RUNTIME = ([each.name for each in fields(kind)] for kind in (Options, Runtime))
KEYWORDS = ("covariates", "weights", "checkpoint", *_OPTIONS, *_RUNTIME)


@dataclass(frozen=True)
class Request:
    """What a reduction is asked for besides its data.

    Attributes:
        route: "tall" or "wide", where the shape must not decide.
        shard: Which of how many parts of the long axis to read.
        penalty: One at which the randomized method must converge, besides the best.
    """

    options: Options
    runtime: Runtime
    route: str | None = None
    checkpoint: PathLike | None = None
    shard: tuple[int, int] | None = None
    penalty: float = math.inf


def take_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Remove `summarize`'s keywords from `options`, and return them."""
    return {name: options.pop(name) for name in KEYWORDS if name in options}


def prepare(
    x: Any, y: Any, keywords: dict[str, Any], labels: bool = False
) -> tuple[Inputs, Request]:
    """With `labels`, y holds classes, and becomes a column of ±1 for each."""
    if unknown := [name for name in keywords if name not in KEYWORDS]:
        raise BigridgeError(
            f"There is no option {listing(unknown)}. The options are {listing(KEYWORDS, 20)}."
        )
    options = Options(**{name: keywords[name] for name in _OPTIONS if name in keywords})
    runtime = Runtime(**{name: keywords[name] for name in _RUNTIME if name in keywords})
    given = {"y": y, "covariates": keywords.get("covariates"), "weights": keywords.get("weights")}
    data = assemble(x, given, runtime, options.intercept, labels)
    options = replace(options, missing="mean") if data.is_panel else options
    return data, Request(options, runtime, checkpoint=keywords.get("checkpoint"))
