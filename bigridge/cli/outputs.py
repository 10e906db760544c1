"""The files that a command writes, checked before any pass and written after it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click

import bigridge
from bigridge.cli import report
from bigridge.cli.options import TRAINING, Settings
from bigridge.errors import BigridgeError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from bigridge.arrays import Floats
    from bigridge.inputs.schema import Schema
    from bigridge.models.loading import AnyFit, Saved
    from bigridge.planning.planner import Planned
    from bigridge.solvers.reduction import Reduction

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_OF_RIDGE = ("diagnostics", "plot", "estimates", "effects", "association", "manhattan")
_FILE_OPTIONS = ("out", "table", "scores", *_OF_RIDGE)
_INPUT_OPTIONS = (
    "x", "y", "saved", "parts", "covariates", "weights", "folds", "keep", "extract", *TRAINING,
    "cluster", "scheduler", "penalty_factor", "penalty_matrix", "shrink_to", "signs",
    "remove", "exclude", "groups", "random", "test",
)  # fmt: skip


@dataclass(frozen=True)
class Outputs:
    """`saves` says that --out is a saved summary or fit, and not a file of predictions."""

    overwrite: bool
    saves: bool
    out: str | None = None
    table: str | None = None
    diagnostics: str | None = None
    plot: str | None = None
    scores: str | None = None
    estimates: str | None = None
    effects: str | None = None
    association: str | None = None
    manhattan: str | None = None
    test: tuple[str, ...] = ()
    keep_rows: bool = False
    hdbrr_c: float | None = None
    prevalence: list[float] | None = None
    _schemas: list[Schema] = field(default_factory=list)

    @classmethod
    def take(cls, settings: Settings, saves: bool = True) -> Outputs:
        """Remove the output options from a command's `settings`, and check them.

        They are checked again once the inputs are open, if the command summarises any.
        """
        from bigridge.reducing.preflight import checked_first

        given = {name: settings.pop(name) for name in cls.__annotations__ if name in settings}
        outputs, context = cls(saves=saves, **given), click.get_current_context()
        outputs._check_formats()
        outputs._check_apart(settings.get("checkpoint"))
        outputs.check_paths(_named_inputs(context.params))
        context.with_resource(checked_first(outputs.check_against))
        return outputs

    def check_paths(self, inputs: Iterable[Path]) -> None:
        from bigridge.saving.folder import check_saveable
        from bigridge.saving.targets import check_target

        inputs = list(inputs)
        for name, path in self._files().items():
            check = check_saveable if name == "out" and self.saves else check_target
            check(path, overwrite=self.overwrite, inputs=inputs)

    def check_against(self, data: Planned | Reduction, tallies: Floats | None = None) -> None:
        """Refuse those that this data cannot give, or that would replace a part of it.

        `tallies` are those of y's values, if a fit knows them.
        """
        from bigridge.association.variants import Panels
        from bigridge.files import check_apart
        from bigridge.planning.planner import Planned
        from bigridge.results.components import require_terms
        from bigridge.results.estimates import liability_factors, tally_values
        from bigridge.results.scores import require_variants
        from bigridge.solvers.limits import Need, require_spectrum

        inputs = set(data.training.paths())
        for path in self._files().values():
            check_apart(path, inputs)
        self._schemas.append(data.schema)
        if self.scores:  # a model may go on to summarise columns that it has transformed
            require_variants(self._schemas[0])
        if self.effects:
            require_terms(data.training)
        if self.test and isinstance(data, Planned) and len(self._schemas) == 1:  # before the pass
            Panels(self.test, data.training)
        of_x = ("table", "plot") if self.test else ("table", "association", "manhattan", "plot")
        for name in filter(vars(self).get, of_x):
            data.schema.require_columns(f"--{name}")
        if self.prevalence:
            tallies = tally_values(data) if tallies is None else tallies
            liability_factors(data.layout, tallies, self.prevalence)
        for name in filter(vars(self).get, ("diagnostics", "plot")):
            require_spectrum(data, Need.EVERY_ROW, f"--{name}")

    def check_penalty(self, penalty: str | float) -> None:
        from bigridge.results.association import require_testable

        if self.association or self.manhattan:
            require_testable(penalty)

    @property
    def needs_fit(self) -> bool:
        return bool(self._files().keys() - {"out"} or self.prevalence)

    def write_labels(self, table: pd.DataFrame) -> None:
        from bigridge.saving.output import write_delimited, write_tables

        if self.out:
            write_tables(self.out, [table], overwrite=self.overwrite, inputs=())
        else:
            with report.standard_output() as file:
                write_delimited(file, [table])

    def write(self, result: Saved) -> None:
        asked = [name for name in (*_OF_RIDGE, "prevalence") if getattr(self, name)]
        if asked and not isinstance(result, bigridge.Fit):
            raise BigridgeError(
                f"--{asked[0]} is for ridge, generalised and grouped fits. Use --table."
            )
        if self.out:
            result.save(self.out, overwrite=self.overwrite, keep_rows=self.keep_rows)
        if isinstance(result, bigridge.Summary | bigridge.Shard):
            return
        if self.table:
            self._write_table(result, self.table)
        if self.scores:
            result.save_scores(self.scores, overwrite=self.overwrite)
        if isinstance(result, bigridge.Fit):
            self._write_reports(result)

    def _write_table(self, result: AnyFit, path: str) -> None:
        from bigridge.models.classification import Classifier
        from bigridge.results.table import HDBRR_C
        from bigridge.saving.output import write_tables

        fit = result.fit if isinstance(result, Classifier) else result
        if isinstance(fit, bigridge.Fit):
            fit.table(hdbrr_c=self.hdbrr_c or HDBRR_C, out=path, overwrite=self.overwrite)
        else:
            inputs = fit._reduction.training.paths()
            write_tables(path, [fit.table().reset_index()], overwrite=self.overwrite, inputs=inputs)

    def _write_reports(self, fit: bigridge.Fit) -> None:
        if self.estimates:
            fit.estimates(self.prevalence, out=self.estimates, overwrite=self.overwrite)
        if self.effects:
            fit.random_effects(out=self.effects, overwrite=self.overwrite)
        if self.diagnostics:
            fit.diagnostics(out=self.diagnostics, overwrite=self.overwrite)
        if self.plot:
            from matplotlib.figure import Figure

            self._write_figure(fit, bigridge.plot.overview(fit, figure=Figure()), self.plot)
        if self.manhattan:
            self._draw_association(fit, self.manhattan)
        elif self.association:
            fit.association(self.test or None, out=self.association, overwrite=self.overwrite)

    def _draw_association(self, fit: bigridge.Fit, path: str) -> None:
        """A picture needs all the tests at once, so the table is then written from memory."""
        from bigridge.plot.association import both_for_each_response
        from bigridge.saving.output import write_tables

        table = cast("pd.DataFrame", fit.association(self.test or None))
        if self.association:
            rows, inputs = table.reset_index(), fit._reduction.training.paths()
            write_tables(self.association, [rows], overwrite=self.overwrite, inputs=inputs)
        responses = fit._reduction.layout.response_labels()
        self._write_figure(fit, both_for_each_response(table, responses), path)

    def _write_figure(self, fit: bigridge.Fit, figure: Figure, path: str) -> None:
        from bigridge.saving.targets import atomic_path

        inputs = fit._reduction.training.paths()
        with atomic_path(path, overwrite=self.overwrite, inputs=inputs) as draft:
            figure.savefig(draft, dpi=120)

    def _files(self) -> dict[str, str]:
        return {name: path for name in _FILE_OPTIONS if (path := getattr(self, name))}

    def _check_formats(self) -> None:
        from bigridge.saving.output import ARRAY_SUFFIXES, TABLE_SUFFIXES, require_suffix

        either = TABLE_SUFFIXES + ARRAY_SUFFIXES
        formats = {"table": TABLE_SUFFIXES, "diagnostics": either, "plot": _PICTURE_SUFFIXES}
        formats |= dict.fromkeys(("estimates", "effects", "association"), TABLE_SUFFIXES)
        formats |= {"manhattan": _PICTURE_SUFFIXES}
        formats |= {} if self.saves else {"out": either}
        for name, path in self._files().items():
            if name in formats:
                require_suffix(path, formats[name])
        if self.hdbrr_c and not self.table:
            raise BigridgeError("There is no --table, so --hdbrr-c has no effect. Leave it out.")
        if self.test and not (self.association or self.manhattan):
            raise BigridgeError("--test has nowhere to put its results. Add --association FILE.")
        if self.keep_rows and not self.out:
            raise BigridgeError("There is no --out, so --keep-rows has no effect. Leave it out.")
        if self.plot or self.manhattan:
            import bigridge.plot  # noqa: F401  # says so now if matplotlib is absent

    def _check_apart(self, checkpoint: str | None) -> None:
        """An output appears whole, so nothing else may go in it."""
        files = self._files()
        everything = files | ({"checkpoint": checkpoint} if checkpoint else {})
        for outer, inner in itertools.product(files, everything):
            if outer != inner and _full(everything[inner]).is_relative_to(_full(files[outer])):
                raise BigridgeError(
                    f"--{inner} {everything[inner]} is in the place of --{outer} {files[outer]}, "
                    "which is written whole. Give each a path of its own."
                )


def _named_inputs(parameters: Settings) -> list[Path]:
    values = [parameters.get(name) for name in _INPUT_OPTIONS]
    each = [one for value in values for one in (value if isinstance(value, tuple) else [value])]
    texts = [text for text in each if isinstance(text, str)]
    return [_full(text) for text in texts if "/" in text or _full(text).exists()]


def _full(path: str) -> Path:
    return Path(path).expanduser().resolve()
