"""Read the older versions of the saved format, as the records that the present one would hold.

Nothing else knows of them. Version 1 is version 2 without some fields, which take defaults here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import SINGLE_EPS, Floats, Indices, Record, reciprocal, scattered
from bigridge.blocks.expansion import Terms
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.by_columns import FINGERPRINT_SHARE
from bigridge.design.contents import Contents
from bigridge.inputs.column_kinds import expanded_kinds, kinds_of_levels
from bigridge.inputs.recipe import Recipe
from bigridge.numerics.conformal import binned_quantiles
from bigridge.numerics.profiles import N_NODES
from bigridge.saving.records import read_record
from bigridge.saving.schemas import TYPE, encode
from bigridge.spectrum.choice import Choice

_SCHEMA_DEFAULTS: Record = {
    "column_levels": (), "category_gaps": False, "side_id_names": (), "na": None,
    "covariate_na": None, "unpacks": False, "weights_name": None, "chromosomes": None,
    "positions": None, "has_id": None, "case_control": (), "records": None, "keep_codes": False,
    "kinship": None, "random_names": (), "random_from": None,
}  # fmt: skip
_QUADRATURE_DEFAULTS: Record = {
    "least_penalty": 0.0, "leak": 0.0, "tolerance": 1e-3, "wanted": math.inf, "is_graded": False,
    "n_repeats": 0,
}  # fmt: skip
# A fit's errors stay as they were, so that those which it saved agree with those found later.
_AS_KNOWN = {"penalty_as_known": np.ones(1, bool)}
_OF_COLUMNS = ("coef", "coef_se", "explained", "unpenalised_se", "central_residuals")


def upgraded(folder: Path, header: Record) -> tuple[Record, Record]:
    """The header and the records, not yet decoded, of a file of version 1 or 2."""
    old = {path.name: path for path in folder.iterdir()}
    layout, found = read_record(old["layout"]), read_record(old["pass"])
    schema = _schema(read_record(old["schema"]))
    options: Record = {"shared_scaling": False, "checks_calls": False} | read_record(old["options"])
    is_single = options.pop("chose_single", False) or options["precision"] == "single"
    axis, method = COLUMNS if found["row_values"] else ROWS, found["method"]
    route: Record = {"axis": axis, "method": method, "single": is_single and method == "gram"}
    reading = options["intercept"], options["missing"], header["kind"] == "classifier"
    job = {
        "layout": _typed("layout", layout),
        "unexpanded_names": layout.get("unexpanded_names"),
        "schema": schema,
        "options": _typed("options", options),
        "route": _typed("route", route),
        "shard": _typed("shard", found["shard"]),
        "recipes": [encode(Recipe("{}", *reading, repeated=schema["records"] is not None))],
        "contents": encode(Contents()),
        "terms": [],
    }
    statistics = "statistics" in found and _statistics(found["statistics"], route["single"])
    cohorts = [read_record(old[f"cohort_{index}"]) for index in range(header["cohorts"])]
    solved = [] if header["kind"] == "grouped" else cohorts
    solvers = [_solver(each, schema, found["row_values"]) for each in solved]
    records = {
        "job": job,
        "pass": {"row_values": _typed("row values", found["row_values"])},
        "solved": {
            "n_rows": layout["n_rows"],
            "n_imputed": layout["n_imputed"],
            "call_spread": 0.0,
            "solvers": solvers,
            "sides": [],
        },
    }
    records["pass"]["statistics"] = statistics or None
    responses = [each["responses"] for each in cohorts] or _lone_responses(layout["n_responses"])
    if "ids" in old:
        records["ids"] = read_record(old["ids"])
    if "residuals" in old:
        parts = _by_cohort(read_record(old["residuals"]))
        counts = _by_response([each.T for each in parts], responses)
        records["summary"] = _known({"central_residuals": counts})
    if "fit" in old:
        records["fit"] = _fit(read_record(old["fit"]), responses)
    if "model" in old:
        records["model"] = _MODELS[header["kind"]](read_record(old["model"]), cohorts, axis)
    return {"inputs": ()} | header, records


def old_shard_label(folder: Path) -> Record | None:
    return _typed("shard", read_record(folder / "pass" / "shard"))


def _typed(name: str, record: Record | None) -> Record | None:
    return record and {TYPE: name, **record}


def _schema(old: Record) -> Record:
    fields = _SCHEMA_DEFAULTS | old
    kinds, terms = kinds_of_levels(fields["column_levels"]), fields["terms"]
    kinds = expanded_kinds(kinds, terms and Terms(**terms))
    new = {"terms": _typed("terms", terms), "column_kinds": kinds, "stored_share": 1.0}
    return {TYPE: "schema"} | fields | new


def _variance(mean: Floats, multiplier: Floats, intercept: bool, schema: Record) -> Floats:
    """The columns' variances, from their scales or their frequencies; 0 where neither shows it."""
    if not np.isin(multiplier, (0, 1)).all():
        return np.maximum(reciprocal(multiplier) ** 2 - (not intercept) * mean**2, 0)
    has_frequencies = bool(schema["counted_alleles"]) and not schema["terms"]
    return has_frequencies * np.abs(mean * (2 - mean)) / 2


def _numbered(record: Record) -> list[Any]:
    return [record[str(index)] for index in range(len(record))]


def _by_cohort(record: Record) -> list[Any]:
    count = sum(name.startswith("cohort_") for name in record)
    return [record[f"cohort_{index}"] for index in range(count)]


def _lone_responses(count: int) -> list[Indices]:
    """Each response by itself, as a file with no solver grouped them."""
    return list(np.arange(count)[:, None])


def _by_response(parts: Sequence[Floats], responses: Sequence[Indices]) -> Floats:
    return scattered(sum(map(len, responses)), zip(responses, parts, strict=True))


def _statistics(old: Record, is_single: bool) -> Record | None:
    if "complete" in old:
        partial = [
            _typed("pattern moments", {"responses": each["responses"], "moments": _moments(each)})
            for each in _numbered(old["partial"])
        ]
        moments = {"complete": _moments(old["complete"]), "partial": partial, "squared_gaps": 0.0}
        return _typed("tall statistics", old | moments | {"is_final": False})
    entries = _numbered(old["cohorts"])
    kernels = [each["kernel"] for each in entries if "kernel" in each]
    errors = [each["errors"] for each in entries if "errors" in each]
    # The releases took the columns' moments in the precision of the products.
    is_rounded = is_single and not old.get("has_exact_moments")
    fields = {
        "kernels": kernels,
        "moments": [
            _typed("x moments", each | {"products": each["witnessed"]}) for each in entries
        ],
        "errors": errors if len(errors) == len(kernels) else None,
        "moment_error": 4 * SINGLE_EPS if is_rounded else FINGERPRINT_SHARE,
    }
    return _typed("wide statistics", {"members": None, "row_gaps": None} | old | fields)


def _moments(old: Record) -> Record | None:
    return _typed("qr moments" if "root" in old else "gram moments", {"errors": None} | old)


def _solver(cohort: Record, schema: Record, row_values: Record) -> Record | None:
    basis, responses, bounds = cohort["basis"], cohort["responses"], cohort["resolution"]
    frame = {"shared_mean": None} | cohort["frame"]
    variance = _variance(frame["x_mean"], frame["multiplier"], frame["intercept"], schema)
    standardisation = _typed("standardisation", frame | {"x_variance": variance})
    design = basis | {"standardisation": standardisation, "response": int(responses[0])}
    kinds = ("dual", "column design") if "kept" in basis else ("primal", "row design")
    side = _typed(kinds[0], {"responses": responses, "design": _typed(kinds[1], design)})
    if quadrature := cohort.get("quadrature"):
        if "earlier" in quadrature:  # version 1 has the traces of two passes before, and no bounds
            quadrature |= {
                "lower": quadrature["earlier"],
                "residuals": quadrature["residuals"][None],
            }
            bounds = bounds | {"smallest": 0.0}
            basis = basis | {"remainder": _remainder(cohort | basis, row_values)}
        rules = {name: _typed("traces", quadrature[name]) for name in ("traces", "lower")}
        quadrature = _typed("quadrature", _QUADRATURE_DEFAULTS | quadrature | rules)
    fields = {"side": side, "bounds": _typed("rounding bounds", bounds), "quadrature": quadrature}
    return _typed("krylov" if quadrature else "eigen", cohort | basis | fields)


def _remainder(solver: Record, row_values: Record) -> Floats:
    """What a dual solver's vectors leave of ỹ. Version 1 kept none for the randomized method."""
    frame, y = solver["frame"], row_values["responses"][np.ix_(solver["kept"], solver["responses"])]
    centred = y - frame["y_centre"] - solver["whitened"] @ frame["y_loadings"]
    return np.sqrt(solver["weights"])[:, None] * centred - solver["vectors"] @ solver["z"].T


def _fit(old: Record, responses: Sequence[Indices]) -> Record:
    cohorts, count = _by_cohort(old), sum(map(len, responses))
    choices = (_choice(each["choices"]) for each in cohorts)
    by_name = {name: [each[name] for each in cohorts if name in each] for name in cohorts[0]}
    parts = {name: [each.T for each in by_name.get(name, ())] for name in _OF_COLUMNS}
    parts["loo_accuracy"] = by_name.get("loo_accuracy", [])
    samples = by_name.get("left_out", ())
    parts["left_out"] = [each.reshape(len(each), -1, 3).swapaxes(0, 1) for each in samples]
    known = {
        name: _by_response(each, responses)
        for name, each in parts.items()
        if len(each) == len(cohorts)
    }
    return {
        "rule": old["rule"],
        "restricted": old["restricted"],
        "choice": encode(Choice.assemble(count, zip(responses, choices, strict=True))),
        "estimates": list(map(_ritz_estimate, by_name.get("solution", ()))),
        "known": _known(known) | _AS_KNOWN,
        "spectra": None,
    }


def _known(old: Record) -> Record:
    """The results that were found earlier, with what they now hold of the residuals."""
    known = dict(old)
    if (counts := known.pop("central_residuals", None)) is not None and counts[:, 1].any():
        known["residual_sums"] = np.pad(counts, [(0, 0), (0, 3)], constant_values=np.nan)
    if "left_out" in known:
        known["conformal_quantiles"] = binned_quantiles(known.pop("left_out"))
    return known


def _choice(old: Record) -> Choice:
    names = ("component_penalties", "nodes", "curve")
    arrays = {name: _padded(**old[name]) for name in names if name in old}
    return Choice.of(old["penalty"], old["status"], old["converged"], old["details"], **arrays)


def _padded(shapes: Sequence[Sequence[int] | None], values: Floats) -> Floats:
    """One array padded with NaN, from each response's shape (or None) and their values in a row."""
    whole = np.full((len(shapes), *max(filter(None, shapes), key=math.prod)), np.nan)
    lengths = np.array([shape[-1] if shape else 0 for shape in shapes])
    is_filled = np.arange(whole.shape[-1]) < lengths.reshape(-1, *[1] * (whole.ndim - 1))
    whole[np.broadcast_to(is_filled, whole.shape)] = values
    return whole


def _ritz_estimate(old: Record) -> Record | None:
    traces, bounds = _typed("calibrated traces", old["traces"]), old["resolution"]
    fields = {"traces": traces, "bounds": _typed("rounding bounds", bounds)}
    return _typed("ritz estimate", old | fields | {"ritz_values": old["values"]})


def _classifier(old: Record, cohorts: Sequence[Record], axis: int) -> Record:
    return old | {
        "calibration": _typed("calibration", old.get("calibration")),
        "pools_noise": False,
    }


def _linear(old: Record, cohorts: Sequence[Record], axis: int) -> Record:
    return {"unpenalised_se": None} | old


def _generalized(old: Record, cohorts: Sequence[Record], axis: int) -> Record:
    whitening = old["change"]["whitening"]
    change = old["change"] | {"whitening": _typed("whitening", whitening)}
    schema = _schema(old["schema"])
    variance = _variance(change["mean"], change["scale"], change["intercept"], schema)
    facts = {"constant": np.empty(0, np.intp), "n_imputed": 0, "y_squares": math.nan}
    # With a matrix, its errors were wrong in large units. A tall fit can find them again alone.
    are_kept = whitening["kind"] == "diagonal" or axis == COLUMNS
    return {
        "schema": schema,
        "names": old["names"],
        "covariate_names": None,
        "has_given_data": False,
        "change": _typed("change of variables", change),
        "facts": _typed("given data", facts | {"x_variance": variance}),
        "known": {"given_coef_se": old["coef_se"][None]} if are_kept else {},
    }


def _grouped(old: Record, cohorts: Sequence[Record], axis: int) -> Record:
    """Upgrade a grouped fit. It lacks the variances' errors, and its rank is an upper bound."""
    responses, ranks = [each["responses"] for each in cohorts], []
    for frame in (each["frame"] for each in cohorts):
        dimension = frame["n_rows"] - frame["intercept"] - frame["whitener"].shape[1]
        rank = min(dimension, np.count_nonzero(frame["multiplier"]))
        ranks.append(np.full(len(frame["y_centre"]), rank))
    rank = _by_response(ranks, responses)
    ratios, shares = old["estimates"]["ratios"], old["estimates"]["shares"]
    (q, count), noise = ratios.shape, 1 - shares.sum(axis=1, keepdims=True)
    lacking = {"rank": rank, "open_ratios": ratios, "sizes": shares * reciprocal(noise * ratios)}
    shapes: Record = {"variance_errors": (2,), "term_errors": (count,), "repeatability_error": ()}
    shapes["profile"] = N_NODES, 2
    lacking |= {name: np.full((q, *shape), np.nan) for name, shape in shapes.items()}
    names = {"coef": "coef", "coef_se": "given_coef_se"}
    return {
        "grouping": _typed("grouping", old["grouping"]),
        "estimates": _typed("group estimates", old["estimates"] | lacking),
        "known": {new: old[name] for name, new in names.items() if name in old} | _AS_KNOWN,
        "how": {},
    }


_MODELS = {
    "classifier": _classifier,
    "linear": _linear,
    "generalized": _generalized,
    "grouped": _grouped,
}
