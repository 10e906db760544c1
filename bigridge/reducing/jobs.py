"""The job that a route's first pass gives to its tasks."""

from typing import Any

import numpy as np

from bigridge.blocks.source import COLUMNS
from bigridge.design.gram import GramMoments
from bigridge.design.patterns import find_patterns, patterns_at_hand
from bigridge.design.regression import Regression
from bigridge.design.tall.statistics import TallJob
from bigridge.design.tall.sums import RowJob
from bigridge.design.tsqr import QrMoments
from bigridge.design.wide.held import held_columns
from bigridge.design.wide.job import WideJob
from bigridge.design.wide.sharing import shared_rows
from bigridge.engine.executor import Job
from bigridge.engine.schedule import Schedule
from bigridge.planning.costs import Costs
from bigridge.planning.tall import TallCosts
from bigridge.solvers.limits import has_spectrum


def pass_job(regression: Regression, costs: Costs, schedule: Schedule) -> Job[slice, Any]:
    dataset, options, route = costs.dataset, costs.options, costs.route
    if route.axis == COLUMNS:
        rows = [held.rows for held in held_columns(regression)]
        return WideJob(
            dataset.x,
            rows,
            shared_rows(regression, dataset.x, rows),
            options,
            regression.scaling,
            method=route.method if has_spectrum(regression) else None,
            tile_length=schedule.tile_length,
            form=schedule.form,
            single=route.single,
            groups=costs.groups if has_spectrum(regression) else None,
        )
    if not isinstance(costs, TallCosts):
        everything = [np.arange(costs.n_responses)]
        patterns = everything if patterns_at_hand(dataset) == 1 else find_patterns(dataset)
        return RowJob(dataset.preloaded(), options.missing, patterns, schedule.form)
    memory = regression.runtime.local().memory
    return TallJob(
        dataset.preloaded(),
        options.missing,
        route.single,
        moments=QrMoments if route.method == "tsqr" else GramMoments,
        tile_length=schedule.tile_length,
        batch_length=schedule.tile_length * costs.batch_tiles(),
        max_patterns=costs.max_patterns(schedule, memory),
        max_sharing=costs.max_sharing(schedule, memory),
        form=schedule.form,
    )
