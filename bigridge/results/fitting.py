"""From data to a fit: check the request before the pass, and lose nothing after it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bigridge.arrays import Record
from bigridge.design.options import Options, require_flag
from bigridge.engine.resources import Runtime
from bigridge.errors import BigridgeError
from bigridge.inputs.assembly import Inputs, with_individuals
from bigridge.mixed.fitting import estimate_terms
from bigridge.planning.planner import Planned
from bigridge.reducing.arguments import take_keywords
from bigridge.reducing.first_pass import reduce_inputs
from bigridge.reducing.preflight import checked_first
from bigridge.results.mixed import MixedPosterior
from bigridge.results.retuning import require_one_variance
from bigridge.results.summary import Fit, MixedSummary, Summary
from bigridge.spectrum.choice import Penalty
from bigridge.tuning import check_against_plan, check_request
from bigridge.tuning.assignment import folds_role


@dataclass(frozen=True)
class Request:
    """The arguments of `Summary.fit`, for a summary that is yet to be made."""

    penalty: Penalty
    rule_options: Record
    restricted: bool = True

    @property
    def label_roles(self) -> Record:
        """The column that the folds are named by, if they are, as `prepare` takes it."""
        return folds_role(self.rule_options.get("folds"))

    @classmethod
    def split_from(cls, penalty: Penalty, options: Record) -> tuple[Self, Record]:
        """Check those of `bigridge.fit`'s options that are the fit's. The rest are the pass's."""
        own = dict(options)
        keywords = take_keywords(own)
        restricted = require_flag("restricted", own.pop("restricted", True))
        if isinstance(penalty, str) and penalty == "kfold" and "seed" in keywords:
            own["seed"] = keywords["seed"]
        check_request(penalty, own)
        return cls(penalty, own, restricted), keywords

    def check(self, planned: Planned) -> None:
        check_against_plan(self.penalty, self.rule_options, planned)

    def summary(self, inputs: Inputs, options: Options, runtime: Runtime) -> Summary:
        """The one that this request needs, unless the plan shows that it cannot be met."""
        least = math.inf if isinstance(self.penalty, str) else float(np.min(self.penalty))
        with checked_first(self.check):
            return Summary(reduce_inputs(inputs, options, runtime, penalty=least))

    def mixed_summary(self, inputs: Inputs, options: Options, runtime: Runtime) -> Summary:
        """`summary`; or, with random terms or repeated records, that of the mixed model."""
        if not (mixed := with_individuals(inputs)).terms:
            return self.summary(inputs, options, runtime)
        require_one_variance(self.penalty)
        with checked_first(self.check):
            return MixedSummary(MixedPosterior.of(estimate_terms(mixed, options, runtime)))

    def fit(self, inputs: Inputs, options: Options, runtime: Runtime) -> Fit:
        """Reduce the data and fit it. If that fails after the pass, the error has the `summary`."""
        summary = self.mixed_summary(inputs, options, runtime)
        try:
            return self.fit_of(summary)
        except Exception as error:
            error.summary = summary  # type: ignore[attr-defined]
            advice = "The pass is not lost: go on from this error's `summary`, with its fit()."
            if isinstance(error, BigridgeError):
                error.args = (f"{error} {advice}",)
            else:
                error.add_note(advice)
            raise

    def fit_of(self, summary: Summary) -> Fit:
        return summary.fit(self.penalty, restricted=self.restricted, **self.rule_options)
