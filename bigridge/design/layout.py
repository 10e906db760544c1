"""The shape and the names of the training data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from bigridge.blocks.dataset import Dataset
from bigridge.blocks.names import NameIndex, NumberedNames, listed
from bigridge.errors import require_choice, require_count, without_secrets
from bigridge.formats.specs import Columns, as_keys


@dataclass(frozen=True)
class Layout:
    """`single_response` says that y was a vector; `notes` are what reading the inputs found."""

    n_input_rows: int
    n_columns: int
    n_covariates: int
    n_responses: int
    single_response: bool
    column_names: Sequence[str] | None
    covariate_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, dataset: Dataset, notes: tuple[str, ...]) -> Layout:
        return cls(
            n_input_rows=dataset.x.shape[0],
            n_columns=dataset.x.shape[1],
            n_covariates=dataset.n_covariates,
            n_responses=dataset.y.shape[1],
            single_response=dataset.y.is_vector,
            column_names=dataset.x.column_names,
            covariate_names=listed(dataset.covariates.column_names) if dataset.covariates else None,
            response_names=listed(dataset.y.column_names),
            notes=tuple(map(without_secrets, notes)),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_input_rows, self.n_columns

    @property
    def coef_bytes(self) -> int:
        """The size of an array with a number for each coefficient."""
        return 8 * self.n_columns * self.n_responses

    def column_labels(self) -> Sequence[str]:
        return self.column_names or NumberedNames(self.n_columns)

    def response_labels(self) -> list[str]:
        if self.response_names:
            return list(self.response_names)
        return ["y"] if self.single_response else [f"y{index}" for index in range(self.n_responses)]

    def column_positions(self, columns: Columns) -> list[int]:
        keys, count = as_keys(columns), self.n_columns
        wanted = [key for key in keys if isinstance(key, str)]
        names = NameIndex(self.column_labels() if wanted else (), "The fit", only=wanted)
        positions = []
        for key in keys:
            if isinstance(key, str):
                positions += names.find_all([key])
            else:
                positions.append(require_count("column", key, -count, count - 1) % count)
        return positions

    def response_position(self, response: int | str) -> int:
        if isinstance(response, str):
            require_choice("response", response, self.response_labels())
            return self.response_labels().index(response)
        return require_count("response", response, 0, self.n_responses - 1)

    def field_labels(self, fields: Sequence[str]) -> list[str]:
        """Headings for a table that has these fields for each response."""
        if self.single_response:
            return list(fields)
        return [f"{response}_{field}" for response in self.response_labels() for field in fields]

    def unwrapped(self, values: NDArray[Any]) -> Any:
        """The `values` without their first axis of responses, if y was a vector."""
        if not self.single_response:
            return values
        return values[0] if values.ndim > 1 else values[0].item()
