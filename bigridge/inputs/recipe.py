"""The arguments by which training data was opened, kept so that a saved fit can open it again.

They are kept as JSON: absolute paths, names of columns, and the wrappers around those. Whatever was
in memory is left out, and so is any URL, which is fetched only when the caller passes it.
"""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bigridge.arrays import Record
from bigridge.errors import BigridgeError
from bigridge.files import is_path
from bigridge.formats.specs import Column, Expanded, Genotypes, Kinship, Table, TableBesideFolds
from bigridge.genotypes.filters import SamplePositions
from bigridge.inputs.locating import locate
from bigridge.inputs.tables import RoleRequest, Tables
from bigridge.storage.locations import is_url


class _InMemoryError(Exception):
    """An argument holds values, and not only where to find them."""


@dataclass(frozen=True)
class Recipe:
    """How one call opened its data.

    Attributes:
        text: The JSON of the argument for "x", and for each other role that had one to keep.
        labels: Whether y holds classes.
        repeated: Whether an id may have several records.
        by_position: Whether X's ids were not to decide which rows go together.
        has_ids: Whether X's rows had any.
        follows_schema: Whether the rows were added to a summary, and so read as its own had been.
    """

    text: str = "{}"
    intercept: bool = True
    missing: str = "error"
    labels: bool = False
    repeated: bool = False
    by_position: bool = False
    has_ids: bool = False
    follows_schema: bool = False

    @classmethod
    def of(
        cls,
        data: object,
        given: Mapping[str, object],
        tables: Tables,
        requests: Sequence[RoleRequest],
        **settings: Any,
    ) -> Recipe:
        """`data` is X and `given` has the other roles, which led to the `requests` of `tables`."""
        kept, samples = {}, tables.x.unfiltered and tables.x.unfiltered[1].tolist()
        for role, value in {"x": data, **given}.items():
            keys = {key for each in requests if each.role == role for key in each.keys or ()}
            with suppress(_InMemoryError):
                kept[role] = _described(value, keys, samples if role == "x" else None)
        settings |= {"repeated": tables.repeated, "by_position": tables.x.spec.by_position}
        return cls(json.dumps(kept), **settings)

    @property
    def described(self) -> Record:
        """The JSON of each role's argument, which is None if the caller left that out."""
        return dict(json.loads(self.text))

    def arguments(self) -> Record:
        """The arguments by role, as the caller might have passed them."""
        return {role: _argument(each) for role, each in self.described.items()}

    def moved_to(self, role: str, data: object) -> object:
        """The argument for a role that is now `data`. A file of the same name is read as before."""
        return _moved(self.arguments().get(role), data)

    def paths(self, role: str) -> list[str]:
        """The files, or the arrays in them, that a role's argument names."""
        return list(_paths(self.described.get(role)))

    def without_paths(self) -> Recipe:
        """What also holds for further rows: the roles that are columns of X, or come with it."""
        kept = {role: each for role, each in self.described.items() if not self.paths(role)}
        return replace(self, text=json.dumps(kept))

    @property
    def takes_every_row(self) -> bool:
        """Whether no filter or weight can have left out rows of the files."""
        return self.described.get("weights", 1) is None and '"samples": [' not in self.text


def _described(value: Any, keys: Collection[Column], samples: list[int] | None) -> object:
    """`keys` are the columns that it names, and `samples` the rows that X's filters kept."""
    match value:
        case None:
            return None
        case str() | int() | np.integer() if value in keys and not is_url(str(value)):
            return _plain(value)
        case Expanded():
            return _described(value.data, keys, samples)
        case Kinship():
            return {"kinship": _described(value.data, (), None)}
        case Genotypes():  # no filter of variants changes a row, and a list of samples has ids
            data = _described(value.data, (), None)
            return {"panel": data, "samples": samples, "hard_calls": value.hard_calls}
        case Table():
            options = {name: _plain(each) for name, each in vars(value).items() if name != "data"}
            return {"table": _described(value.data, (), samples), "options": options}
        case list() | tuple():
            items = (_described(item, keys, samples) for item in value)
            return [each for item in items for each in (item if isinstance(item, list) else [item])]
    if not is_path(value) or is_url(text := os.fspath(value)):
        raise _InMemoryError
    if glob.has_magic(text):  # more files may come to match it
        return [{"path": str(location)} for _, location in locate(text)]
    return {"path": str(Path(text).expanduser().absolute())}


def _plain(option: Any) -> object:
    if isinstance(option, str) or not hasattr(option, "__iter__"):
        return option.item() if isinstance(option, np.generic) else option
    return list(map(_plain, option))


def _argument(described: Any) -> Any:
    match described:
        case {"path": path}:
            return Path(path)  # as which it cannot be taken for a URL
        case {"kinship": data}:
            return Kinship(_argument(data))
        case {"panel": data, "samples": rows, "hard_calls": hard_calls}:
            samples = rows and SamplePositions(rows)
            return Genotypes(_argument(data), samples=samples, hard_calls=hard_calls)
        case {"table": data, "options": options}:
            return TableBesideFolds(_argument(data), **options)
        case str() if is_url(described):
            raise BigridgeError(f"It names {described}, and a URL is fetched only if you pass it.")
        case list():
            return list(map(_argument, described))
    return described


def _moved(argument: Any, to: Any) -> Any:
    innermost = argument
    while isinstance(innermost, Table | Genotypes):
        innermost = innermost.data
    if innermost is argument or not (is_path(innermost) and is_path(to)):
        return to
    is_same_file = Path(innermost).name == Path(to).name
    return replace(argument, data=_moved(argument.data, to)) if is_same_file else to


def _paths(described: object) -> Iterator[str]:
    match described:
        case {"path": path}:
            yield path
        case {"panel": inner} | {"table": inner} | {"kinship": inner}:
            yield from _paths(inner)
        case list():
            yield from (path for each in described for path in _paths(each))
