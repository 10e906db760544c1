"""The files that a command writes, checked before any pass and written after it."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import bigridge
from bigridge.cli.options import Settings
from bigridge.errors import BigridgeError
from bigridge.files import atomic_path, check_target

if TYPE_CHECKING:
    import pandas as pd

    from bigridge.models.loading import Saved

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Outputs:
    overwrite: bool
    out: str | None = None
    table: str | None = None
    diagnostics: str | None = None
    plot: str | None = None
    scores: str | None = None
    hdbrr_c: float | None = None

    @classmethod
    def take(cls, settings: Settings) -> Outputs:
        """Remove the output options from a command's `settings`."""
        return cls(**{name: settings.pop(name) for name in cls.__annotations__ if name in settings})

    def check(self, *inputs: str | None) -> None:
        from bigridge.saving.output import ARRAY_SUFFIXES, TABLE_SUFFIXES, require_suffix

        formats = (TABLE_SUFFIXES, TABLE_SUFFIXES + ARRAY_SUFFIXES, _PICTURE_SUFFIXES)
        for path, suffixes in zip((self.table, self.diagnostics, self.plot), formats, strict=True):
            if path:
                require_suffix(path, suffixes)
        if self.hdbrr_c and not self.table:
            raise BigridgeError("There is no --table, so --hdbrr-c has no effect. Leave it out.")
        if self.plot:
            import bigridge.plot  # noqa: F401  # says so now if matplotlib is absent
        taken = [Path(text).expanduser().resolve() for text in inputs if isinstance(text, str)]
        for path in filter(None, (self.out, self.table, self.diagnostics, self.plot, self.scores)):
            taken.append(check_target(path, overwrite=self.overwrite, inputs=taken))

    @property
    def needs_fit(self) -> bool:
        return bool(self.table or self.diagnostics or self.plot or self.scores)

    def write_labels(self, table: pd.DataFrame) -> None:
        from bigridge.saving.output import write_delimited, write_tables

        if self.out:
            write_tables(self.out, [table], overwrite=self.overwrite, inputs=())
        else:
            write_delimited(sys.stdout, [table])

    def write(self, result: Saved) -> None:
        if (self.scores or self.diagnostics or self.plot) and not isinstance(result, bigridge.Fit):
            raise BigridgeError(
                "--scores, --diagnostics and --plot are for ordinary ridge fits. Use --table."
            )
        if self.out:
            result.save(self.out, overwrite=self.overwrite)
        if self.table and not isinstance(result, bigridge.Summary | bigridge.Shard):
            from bigridge.saving.output import write_tables

            if self.hdbrr_c and isinstance(result, bigridge.Fit):
                table = result.table(hdbrr_c=self.hdbrr_c)
            else:
                table = result.table()
            inputs = result._reduction.training.paths()
            write_tables(self.table, [table.reset_index()], overwrite=self.overwrite, inputs=inputs)
        if isinstance(result, bigridge.Fit):
            self._write_reports(result)

    def _write_reports(self, fit: bigridge.Fit) -> None:
        if self.scores:
            fit.save_scores(self.scores, overwrite=self.overwrite)
        if self.diagnostics:
            fit.diagnostics(out=self.diagnostics, overwrite=self.overwrite)
        if self.plot:
            from matplotlib.figure import Figure

            inputs = fit._reduction.training.paths()
            with atomic_path(self.plot, overwrite=self.overwrite, inputs=inputs) as draft:
                bigridge.plot.overview(fit, figure=Figure()).savefig(draft, dpi=120)
