"""The parts of an array job."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from bigridge.arrays import Record, split_evenly
from bigridge.blocks.source import Source
from bigridge.engine.checkpoint_files import differences
from bigridge.errors import BigridgeError, listing
from bigridge.solvers.reduction import Gathered


@dataclass(frozen=True)
class ShardLabel:
    """Part `index` of `count`. Counting may start at 0 or at 1, since `count` is the same as 0.

    Attributes:
        job: The inputs' identities and the options, which all the shards share.
    """

    index: int
    count: int
    job: Record

    @property
    def position(self) -> int:
        return self.index % self.count

    @property
    def shared(self) -> Record:
        return self.job | {"shard count": self.count}

    def share_of(self, blocks: Sequence[slice], x: Source, axis: int) -> list[slice]:
        """This shard's part of the blocks, which is the same whole chunks on any machine."""
        pieces = x.cut(axis, max(1, x.shape[axis] // (16 * self.count)))
        runs = split_evenly(pieces, self.count)
        if self.position >= len(runs):
            return []
        start, stop = runs[self.position][0].start, runs[self.position][-1].stop
        clipped = (slice(max(block.start, start), min(block.stop, stop)) for block in blocks)
        return [block for block in clipped if block.start < block.stop]

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"


@dataclass(eq=False)
class GatheredShard(Gathered):
    label: ShardLabel


def merge_shards(shards: Iterator[tuple[str, GatheredShard]]) -> Gathered:
    """All the shards of one job, with names for messages. Only one is held at a time."""
    first_name, total = next(shards)
    total = replace(total, statistics=copy.deepcopy(total.statistics))
    count, seen = total.label.count, {total.label.position: first_name}
    for name, shard in shards:
        label = shard.label
        if changed := differences(total.label.shared, label.shared):
            raise BigridgeError(
                f"{name} and {first_name} are not shards of one job: they differ in "
                f"{listing(changed)}. Run that shard again with the same data and options."
            )
        if label.position in seen:
            raise BigridgeError(
                f"Shard {label} is repeated, in {seen[label.position]} and in {name}. Pass it once."
            )
        total.statistics.absorb(cast(Any, shard.statistics))
        if shard.route.single:  # the others may have lacked the room
            total = replace(total, route=shard.route)
        seen[label.position] = name
        del shard  # or it would be held while the next is read
    if missing := [f"{position}/{count}" for position in range(count) if position not in seen]:
        if 0 not in seen:
            missing[0] += f" (also written {count}/{count})"
        raise BigridgeError(
            f"Shard {listing(missing)} is missing. Run it, and pass all {count} shards."
        )
    return total
