"""Follow soft and external links, keeping track of the file that each one leads to.

HDF5 would follow them itself, but takes a broken link for an absent member, and behind a URL
looks for every target in the file that holds the link.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from posixpath import normpath

import h5py

from bigridge.errors import BigridgeError
from bigridge.formats.hdf5.files import locate_named, open_file
from bigridge.formats.urls import is_url, joined, shown, split_query

_MAX_LINKS = 16  # as in HDF5


@dataclass(frozen=True)
class Member:
    """A group or a dataset, and the files on the way to it, of which the last holds it."""

    node: h5py.HLObject
    files: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def file(self) -> str:
        return self.files[-1]


def root_of(file: str, stack: ExitStack) -> Member:
    return Member(stack.enter_context(open_file(file)), (file,))


def follow(start: Member, name: str, stack: ExitStack, depth: int = 0) -> Member | None:
    """What `name` leads to, or None. The files that it opens stay open as long as `stack`."""
    at = replace(start, node=start.node.file) if name.startswith("/") else start
    for part in (part for part in name.split("/") if part not in ("", ".")):
        label = shown(joined(at.file, f"{at.node.name}/{part}"))
        try:
            link = at.node.get(part, getlink=True) if isinstance(at.node, h5py.Group) else None
            if isinstance(link, h5py.HardLink):
                at = replace(at, node=at.node[part])
                continue
        except (KeyError, OSError, RuntimeError) as error:
            raise BigridgeError(f"{label} is corrupt ({error}). Restore the file.") from error
        if link is None:
            return None
        if depth == _MAX_LINKS:
            raise BigridgeError(f"{label} is one of a circle of links. Link it to an array.")
        if isinstance(link, h5py.ExternalLink):
            file, notes = _linked_file(link.filename, at.file, label)
            at = Member(root_of(file, stack).node, (*at.files, file), (*at.notes, *notes))
        if (target := follow(at, link.path, stack, depth + 1)) is None:
            raise BigridgeError(
                f"{label} is a link to {link.path} in {shown(at.file)}, which is not there. "
                "Restore it, or mend the link."
            )
        at = target
    return at


def _linked_file(name: str, file: str, label: str) -> tuple[str, list[str]]:
    if not is_url(file):
        located = locate_named([name], file, label, "HDF5_EXT_PREFIX")
        return located.paths[name], located.notes
    # A path on the writer's machine means nothing here, so look beside the file, as HDF5 does.
    name = PurePosixPath(name).name if name.startswith("/") else name
    base, query = split_query(file)
    scheme, _, path = joined(base, f"../{name}").partition("://")
    host, slash, path = path.partition("/")
    return f"{scheme}://{host}{normpath(slash + path)}{query}", []
