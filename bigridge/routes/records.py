"""Statistics as nested records of plain arrays and numbers, for checkpoints and saved summaries."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigridge.numerics.gram import GramMoments
from bigridge.numerics.moments import Moments
from bigridge.numerics.tsqr import QrMoments
from bigridge.routes.tall.statistics import TallStatistics
from bigridge.routes.wide.statistics import WideStatistics, XMoments


def to_record(statistics: TallStatistics | WideStatistics) -> dict[str, Any]:
    if isinstance(statistics, WideStatistics):
        cohorts = {
            str(index): {"kernel": kernel, **statistics.column_moments(index)._asdict()}
            for index, kernel in enumerate(statistics.kernels)
        }
        return {
            "route": "wide",
            "method": statistics.method,
            "imputed": statistics.imputed,
            "cohorts": cohorts,
        }
    partial = {
        str(index): {"responses": responses, **vars(each)}
        for index, (responses, each) in enumerate(statistics.partial)
    }
    counts = {"imputed": statistics.imputed, "rows_used": statistics.rows_used}
    return {
        "route": "tall",
        **counts,
        "complete": dict(vars(statistics.complete)),
        "partial": partial,
    }


def from_record(record: dict[str, Any]) -> TallStatistics | WideStatistics:
    if record["route"] == "wide":
        wide = WideStatistics([], record["method"])
        for cohort in _in_order(record["cohorts"]):
            wide.kernels.append(
                np.asarray(cohort.pop("kernel"), order="F" if wide.method == "tsqr" else "C").copy(
                    "K"
                )
            )
            wide.columns.append([XMoments(**cohort)])
        wide.imputed = record["imputed"]
        return wide
    tall = TallStatistics(_row_means(record["complete"]))
    tall.partial = [
        (each.pop("responses"), _row_means(each)) for each in _in_order(record["partial"])
    ]
    tall.imputed, tall.rows_used = record["imputed"], record["rows_used"]
    return tall


def _row_means(record: dict[str, Any]) -> Moments:
    means = QrMoments(0, 0) if "root" in record else GramMoments(0, 0)
    for name, value in record.items():
        is_array = isinstance(value, np.ndarray)
        setattr(
            means,
            name,
            np.array(value, order="F" if name == "root" else "C") if is_array else value,
        )
    return means


def _in_order(records: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(records[str(index)]) for index in range(len(records))]
