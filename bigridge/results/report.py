"""What is printed of a fit: as text for people, or as fields for programs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Record
from bigridge.association.outcome import Outcome
from bigridge.errors import listing
from bigridge.results import cautions
from bigridge.results.components import components, components_table
from bigridge.results.estimates import Estimates, complete_cheaply
from bigridge.results.mixed import ESTIMATED, MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.results.text import (
    MAX_RESPONSES_SHOWN,
    align,
    counted,
    data_notes,
    listed_rows,
    shape_of,
)
from bigridge.solvers.limits import has_spectrum
from bigridge.spectrum.evidence import heritability_interval
from bigridge.spectrum.posterior import BatchPosterior

SCALARS = ("sigma2", "edf", "r2", "log_evidence", "heritability", "heritability_se")
_HIDDEN = (
    "unbounded", "undetermined", "prior_decided", "redundant_rows",
    "noise_df", "noise_scale", "coef_df", "coef_scale",
)  # fmt: skip
_NEGLIGIBLE_SHARE = 1e-3
_MAX_TERMS_SHOWN = 40
_TESTED = {"outcome": "association", "tested_outcome": "association of another panel"}
_NO_INDIVIDUAL = "this model has no permanent environment: all that records share is put down to X"


@dataclass(frozen=True)
class FitReport:
    """The report of one `model`'s posterior. A `prevalence` adds the liability's heritability."""

    posterior: Posterior
    model: str
    prevalence: ArrayLike | None

    def prepare(self) -> None:
        """Make the passes that it is worth, before the fit is saved with what they find."""
        if self._estimates():
            complete_cheaply(self.posterior)

    def text(self) -> str:
        data, estimates = self.posterior.data, self._estimates()
        scalars = self._scalars() | self.posterior.choice.details
        shown = {
            name: values.tolist()
            for name, values in scalars.items()
            if name not in self._hidden() and np.any(values == values)  # not all NaN
        }
        if data.layout.single_response:
            body = align([[name, *values] for name, values in shown.items()], left=2)
        else:
            body = listed_rows(
                {"response": data.layout.response_labels(), **shown}, MAX_RESPONSES_SHOWN
            )
        body += [*self._own_lines(), *(estimates.lines() if estimates else ())]
        notes = *self._notes(), *self._association_notes(), self._doubt()
        remarks = [f"  {remark}" for remark in notes if remark]
        title = f"{self.model} fit of {shape_of(data)}, {self._how()}"
        return "\n".join([title, *body, *remarks, *data_notes(data)])

    def fields(self) -> Record:
        """The report under the names of the fit's attributes, where there are any."""
        posterior, layout = self.posterior, self.posterior.data.layout
        arrays = (
            self._scalars() | self._further_scalars() | {"converged": posterior.choice.converged}
        )
        arrays["intercept"] = posterior.of_planes(lambda plane: plane.intercept)
        fields: Record = {"rule": posterior.rule, "restricted": posterior.restricted}
        if estimates := self._estimates():
            unknown = ("loo_accuracy", "intercept_se", "covariate_coef", "covariate_se")
            fields |= dict.fromkeys(unknown) | {"covariate_names": layout.covariate_names}
            for name, value, error in estimates.scalars:
                arrays |= {name: value, f"{name}_se": error}
            arrays.pop("loo_accuracy_se", None)
            if (errors := posterior.known("unpenalised_se")) is not None:
                arrays |= {"intercept_se": errors[:, 0], "covariate_se": errors[:, 1:]}
                arrays["covariate_coef"] = posterior.of_planes(lambda plane: plane.covariate_coef)
        for _, outcome in self._outcomes():
            arrays["genomic_inflation"] = outcome.inflation
            fields["association"] = list(self._association_notes())
        fields |= {name: layout.unwrapped(values) for name, values in arrays.items()}
        details = {name: layout.unwrapped(each) for name, each in posterior.choice.details.items()}
        return fields | {"details": details, "doubt": self._doubt()}

    def _how(self) -> str:
        rule, restricted = self.posterior.rule, self.posterior.restricted
        return f"by {'a fixed penalty' if rule == 'fixed' else rule}" + " (unrestricted)" * (
            not restricted
        )

    def _scalars(self) -> Record:
        """Arrays (q,), for the text and the fields."""
        posterior = self.posterior
        scalars: Record = {"penalty": posterior.penalty(), "status": posterior.choice.status}
        scalars |= {name: posterior.scalar(name) for name in SCALARS}
        if posterior.data.schema.is_genetic:
            scalars["h2_lower"], scalars["h2_upper"] = posterior.heritability_interval(0.95).T
        return scalars

    def _further_scalars(self) -> Record:
        """Arrays (q, ...), for the fields alone."""
        return {name: self.posterior.scalar(name) for name in ("variance_df", "error_df")}

    def _hidden(self) -> Sequence[str]:
        """The fields to leave out. Off genotypes, a heritability would be misread as an R²."""
        is_genetic = self.posterior.data.schema.is_genetic
        return _HIDDEN if is_genetic else (*_HIDDEN, "heritability", "heritability_se")

    def _own_lines(self) -> list[str]:
        """What is said of this model alone."""
        return []

    def _notes(self) -> Iterable[str]:
        shown = range(min(MAX_RESPONSES_SHOWN, len(self.posterior.choice)))
        yield from _choice_notes([self.posterior.of_response(at, "around") for at in shown])
        if self.posterior.data.schema.records is not None:
            yield _NO_INDIVIDUAL

    def _outcomes(self) -> Iterator[tuple[str, Outcome]]:
        """Those of the tests that have been made: of the fitted columns, and of the last panel."""
        for name, subject in _TESTED.items():
            if (known := self.posterior.known(name)) is not None:
                yield subject, Outcome(*known)

    def _association_notes(self) -> Iterator[str]:
        names = self.posterior.data.layout.response_labels()[:MAX_RESPONSES_SHOWN]
        for subject, outcome in self._outcomes():
            yield from outcome.notes(subject, names)

    def _doubt(self) -> str | None:
        return cautions.describe(self.posterior.data.layout, self.posterior.choice_doubts())

    def _estimates(self) -> Estimates | None:
        """Those for genetics, random terms or a prevalence. On other data they would mislead."""
        data = self.posterior.data
        is_wanted = data.schema.is_genetic or data.training.terms or self.prevalence is not None
        return Estimates(self.posterior, self.prevalence) if is_wanted else None


class MixedReport(FitReport):
    """A report that lists the terms, and leaves out what would cost a solver."""

    posterior: MixedPosterior

    def fields(self) -> Record:
        rows = components_table(self.posterior).reset_index().to_dict("records")
        return super().fields() | {"components": rows}

    def _how(self) -> str:
        names = listing(term.name for term in self.posterior.terms)
        return super()._how() + f", with the random terms {names}" * bool(self.posterior.terms)

    def _scalars(self) -> Record:
        posterior = self.posterior
        scalars = {"penalty": posterior.penalty(), "status": posterior.choice.status}
        scalars |= {name: getattr(posterior.estimates, name) for name in ESTIMATED}
        scalars |= {name: posterior.scalar(name) for name in ("heritability", "heritability_se")}
        if posterior.terms:
            scalars["h2_lower"], scalars["h2_upper"] = posterior.heritability_interval(0.95).T
        return scalars

    def _further_scalars(self) -> Record:
        return {}

    def _hidden(self) -> Sequence[str]:
        return _HIDDEN

    def _own_lines(self) -> list[str]:
        if not self.posterior.data.layout.single_response:
            return ["  components() has each term's penalty, share and variance"]
        labels = list(map(str, self.posterior.labels))
        table = components(self.posterior)
        columns = {name: table[name][0].tolist() for name in table if "variance" not in name}
        return listed_rows({"group": labels, **columns}, _MAX_TERMS_SHOWN)

    def _notes(self) -> Iterable[str]:
        if count := int(self.posterior.estimates.redundant_rows.max()):
            yield f"{counted(count, 'row')} not counted: X and y follow there from other rows"
        if not has_spectrum(self.posterior.data):
            yield "the variances are by random probes, whose noise is in their standard errors"


def _choice_notes(posteriors: Sequence[BatchPosterior]) -> Iterator[str]:
    """What a report says of these responses' choices, each of which has a posterior to itself."""
    choices = [posterior.choice for posterior in posteriors]
    statuses = {choice.status.item() for choice in choices}
    if "no signal" in statuses:
        yield _no_signal_note([each for each in posteriors if each.choice.status == "no signal"])
    if "interpolating" in statuses:
        exact = [each for each in posteriors if each.choice.status == "interpolating"]
        yield _interpolating_note(exact)
    if "grid edge" in statuses:
        yield "grid edge: the best penalty is at an end of your grid. Widen it, or leave it out"
    unconverged = [each for each in choices if not each.converged and each.status != "grid edge"]
    if any("passes" in choice.details for choice in unconverged):
        yield "not converged: the randomized method's errors are not small"
    elif unconverged:
        yield "not converged: the optimum is at or beyond an end of the range that was searched"
    if count := int(max(choice.detail("redundant_rows", 0).item() for choice in choices)):
        yield (
            f"{counted(count, 'row')} not counted: both X and y follow there from the other rows, "
            "as when a row is repeated or the data was centred beforehand"
        )


def _no_signal_note(posteriors: Sequence[BatchPosterior]) -> str:
    most = np.fmax.reduce([heritability_interval(each, 0.95)[0, 1] for each in posteriors])
    if np.isnan(most):
        return "no signal: y or X does not vary"
    return (
        "no signal: the best penalty is infinite, though the data allows X up to "
        f"{100 * most:.3g}% of the variance (95% limit)"
    )


def _interpolating_note(posteriors: Sequence[BatchPosterior]) -> str:
    note = "interpolating: the best penalty is 0, so the fit is least squares"
    most = 1 - min(heritability_interval(each, 0.95)[0, 0] for each in posteriors)
    if most < _NEGLIGIBLE_SHARE:
        return note
    return f"{note}, though the data allows noise of up to {100 * most:.3g}% of the variance"
