"""External storage: a dataset whose values are plain bytes in other files."""

import itertools
import os
from contextlib import ExitStack

import h5py
import numpy as np

from bigridge.arrays import Block, span_length
from bigridge.blocks.source import Key, overlaps
from bigridge.errors import BigridgeError
from bigridge.formats.hdf5.files import locate_named


class ExternalStorage:
    """Read here, since HDF5 looks only in the working folder, and pads a short file with zeros."""

    def __init__(self, dataset: h5py.Dataset, file: str, label: str) -> None:
        if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype, logical=True):
            raise BigridgeError(
                f"{label} is stored in other files, in a type that NumPy lacks. Copy it into one "
                "file with h5repack -l CONTI."
            )
        self._label, self._dtype, self._shape = label, dataset.dtype, dataset.shape
        used, left = [], dataset.nbytes
        for name, offset, size in dataset.external:
            if length := min(size, left):
                used.append((name, offset, length))
                left -= length
        located = locate_named([name for name, _, _ in used], file, label, "HDF5_EXTFILE_PREFIX")
        self.paths, self.notes = located.paths, located.notes
        self._segments = [(self.paths[name], offset) for name, offset, _ in used]
        self._edges = list(itertools.accumulate((length for *_, length in used), initial=0))
        for name, offset, length in used:
            if os.path.getsize(self.paths[name]) < offset + length:
                raise self._cut_short(self.paths[name], offset + length)
        self.notes += [
            f"{label} was read from {path}, though HDF5 would take the {name} in the working "
            "folder. If that is the right one, move it beside the HDF5 file."
            for name, path in self.paths.items()
            if os.path.isfile(name) and not os.path.samefile(name, path)
        ][:1]

    def read(self, key: Key) -> Block:
        block = np.empty([span_length(span) for span in key], self._dtype)
        width, first = (self._shape[1], key[1].start) if len(key) == 2 else (1, 0)
        runs = block.reshape(1, -1) if block.shape[1:] == self._shape[1:] else block
        with ExitStack() as stack:
            files = {}
            for row, run in enumerate(runs, key[0].start):
                start, target = (row * width + first) * block.itemsize, run.view(np.uint8)
                for index, span in overlaps(self._edges, slice(start, start + len(target))):
                    path, offset = self._segments[index]
                    if path not in files:
                        files[path] = stack.enter_context(open(path, "rb"))
                    files[path].seek(offset + span.start)
                    part, target = target[: span_length(span)], target[span_length(span) :]
                    if files[path].readinto(part.data) < len(part):
                        raise self._cut_short(path, offset + span.stop)
        return block

    def _cut_short(self, path: str, needed: int) -> BigridgeError:
        return BigridgeError(
            f"{self._label} is stored in {path}, which is cut short: it has "
            f"{os.path.getsize(path):,} bytes, and {needed:,} are needed. Restore it."
        )
