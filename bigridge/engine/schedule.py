"""Cut a pass into blocks that fit the budget. No value of X is read."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from bigridge.arrays import round_up, span_length, spans, whole_chunks
from bigridge.blocks.compressed import ENTRY_BYTES
from bigridge.blocks.source import COLUMNS, ROWS, Source, cut_by_size, oriented
from bigridge.engine.budget import comfortable, over_budget
from bigridge.engine.executor import Executor, Job, Result
from bigridge.engine.footprint import SPARSE_LINE_BYTES, Footprint, Form
from bigridge.engine.resources import Resources
from bigridge.kernels.sparse import CENTRING_COPIES
from bigridge.thresholds import thresholds

_THREADED_TILE_BYTES = 2 * 2**20
_BLOCKS_PER_THREAD = 8  # enough that threads finish together
_SCRATCH_READ_COPIES = 3
_SPARSE_SCRATCH_READ_COPIES = 6
_SORT_COPIES = 4
_UNEVENNESS = 1.25  # a sparse block may hold so many times its share of the entries


@dataclass(frozen=True)
class Schedule:
    """How a pass runs. A block is read at once; a tile of it is cast and multiplied at once.

    Attributes:
        tasks: How many run at once in each process.
        rechunk: Whether the chunks lie so badly that X is first copied to scratch.
        peak: Projected working memory of each process, in bytes.
        resources: What it was made for.
        form: That in which X must be read.
    """

    axis: int
    block_length: int
    tile_length: int
    tasks: int
    rechunk: bool
    peak: int
    resources: Resources
    form: Form = "dense"

    def blocks(self, source: Source) -> list[slice]:
        """Runs of at most `block_length` lines; shorter, if sparse lines are fuller than most."""
        blocks = source.cut(self.axis, self.block_length)
        if self.form != "sparse" or len(blocks) == 1:
            return blocks
        sizes, chunk = source.line_sizes(self.axis), source.chunks[self.axis]
        share = math.ceil(_UNEVENNESS * self.block_length * sizes.mean())
        most = max(share, source.shape[1 - self.axis])
        return [run for block in blocks for run in cut_by_size(block, sizes, most, chunk)]

    def executor(self, title: str) -> Executor:
        return Executor(self.resources, self.tasks, title, self.peak)

    def stream(
        self, title: str, job: Job[slice, list[Result]], blocks: Sequence[slice], line_bytes: int
    ) -> Iterator[Result]:
        """The results in order, at `line_bytes` for each line. As many wait as have room."""
        result = max(1, line_bytes * self.block_length)
        waiting = min(len(blocks), _spare_bytes(self.peak, self.resources) // result)
        executor = Executor(self.resources, self.tasks, title, self.peak + waiting * result)
        return executor.stream(job, blocks, self.tasks * self.resources.processes + waiting)


def schedule_pass(
    source: Source, axis: int, footprint: Footprint, resources: Resources
) -> Schedule:
    """The fastest schedule that fits beside what is held."""
    resources = resources.for_passes
    candidates = list(_candidates(source, axis, footprint, resources))
    leanest = min(schedule.peak for schedule in candidates)
    free, limit = resources.free, resources.limit
    # Where nothing has room for its slack, blocks that are small have the least of it.
    rooms = [comfortable(free, resources), min(free, 2 * leanest), free]
    rooms += [min(limit, 2 * leanest), min(limit, resources.memory)]
    rechunks_first = footprint.form != "sparse" and _would_swell(source, axis)
    for rechunk, room in itertools.product((rechunks_first, not rechunks_first), rooms):
        for schedule in candidates:
            if schedule.rechunk == rechunk and schedule.peak <= room:
                return schedule
    large_chunks = not source.is_sparse and 2 * rechunk_bytes(source) > leanest
    remedy = f", or store it in chunks smaller than {source.chunks}" if large_chunks else ""
    raise over_budget(f"A pass over {source.label}", leanest, resources, remedy)


def runs_well(source: Source, axis: int, footprint: Footprint, resources: Resources) -> bool:
    """Whether it fits with its slack, and with tiles that do not crawl."""
    tile = min(thresholds.least_fast_tile // 4, source.shape[axis])
    candidates = list(_candidates(source, axis, footprint, resources))
    room = comfortable(resources.for_passes.limit, resources)
    return any(each.peak <= room and each.tile_length >= tile for each in candidates)


def leanest_peak(source: Source, axis: int, footprint: Footprint, resources: Resources) -> int:
    return min(schedule.peak for schedule in _candidates(source, axis, footprint, resources))


def planned_blocks(source: Source, schedule: Schedule) -> list[slice]:
    if schedule.rechunk:
        return spans(source.shape[schedule.axis], schedule.block_length)
    return schedule.blocks(source)


def schedule_sort(source: Source, axis: int, resources: Resources) -> Schedule:
    """The pass across `axis` which copies a sparse source to scratch, compressed along it."""
    candidates = list(_sorts(source, axis, resources))
    room = comfortable(resources.free, resources)
    return next((each for each in candidates if each.peak <= room), candidates[-1])


def rechunk_bytes(source: Source) -> int:
    """The least memory in which one task can copy `source` to scratch."""
    return 2 * source.read_bytes(*source.chunks)


def _would_swell(source: Source, axis: int) -> bool:
    """Whether it is sparse, and lies so that even its shortest block would be large if dense."""
    cells = source.chunks[axis] * source.shape[1 - axis]
    return source.is_sparse and cells * source.dtype.itemsize > thresholds.block_bytes


def _spare_bytes(peak: int, resources: Resources) -> int:
    """For results that wait to be taken, beside those in progress."""
    return min(max(0, comfortable(resources.free, resources) - peak), thresholds.block_bytes)


def _evened(block: int, length: int, threads: int) -> int:
    """The longest block, up to this, of which each thread gets equally many."""
    count = math.ceil(length / block)
    return block if count <= threads else math.ceil(length / round_up(count, threads))


def _candidates(
    source: Source, axis: int, footprint: Footprint, resources: Resources
) -> Iterator[Schedule]:
    """Schedules from the fastest to the leanest."""
    candidates = _sparse_candidates if footprint.form == "sparse" else _dense_candidates
    yield from candidates(source, axis, footprint, resources, rechunk=False)
    if source.chunks[axis] > 1:
        if footprint.form == "sparse" or source.is_sparse:
            copying = min(each.peak for each in _sorts(source, axis, resources))
        else:
            copying = rechunk_bytes(source)
        for schedule in candidates(source, axis, footprint, resources, rechunk=True):
            yield replace(schedule, peak=max(schedule.peak, copying))


def _sorts(source: Source, axis: int, resources: Resources) -> Iterator[Schedule]:
    counts = 32 * source.shape[axis]
    footprint = Footprint(
        per_task=counts, per_tile_line=8, form="sparse", sparse_copies=_SORT_COPIES
    )
    return _sparse_candidates(source, 1 - axis, footprint, resources, rechunk=False)


def _dense_candidates(
    source: Source, axis: int, footprint: Footprint, resources: Resources, rechunk: bool
) -> Iterator[Schedule]:
    length, breadth = source.shape[axis], source.shape[1 - axis]
    calls = source.calls() if footprint.form == "packed" else None
    source, stays_packed = calls or source, bool(calls and calls.is_packed and not rechunk)
    line_bytes = math.ceil(max(1, breadth) * source.dtype.itemsize / (4 if stays_packed else 1))
    all_threads = resources.threads * resources.processes
    even_share = max(
        length // (all_threads * _BLOCKS_PER_THREAD), thresholds.least_block_bytes // line_bytes
    )
    best_tile = max(
        thresholds.least_fast_tile,
        footprint.best_tile,
        thresholds.tile_bytes // (8 * max(1, breadth)),
    )
    wanted_block = max(footprint.best_tile, thresholds.block_bytes // line_bytes)
    best_block = max(thresholds.least_fast_tile, min(wanted_block, even_share))
    if footprint.best_tile and source.chunks[axis] == 1:  # long blocks are few, and must divide
        best_block = _evened(best_block, length, all_threads)
    shared = footprint.shared + (footprint.borrowed if resources.client else 0)

    def candidate(tasks: int, shrink: int) -> Schedule:
        chunk = 1 if rechunk else source.chunks[axis]
        block = min(length, whole_chunks(best_block // shrink, chunk))
        tile = max(1, min(block, best_tile // shrink))
        n_blocks = math.ceil(length / block)
        tasks = min(tasks, n_blocks)
        if rechunk:
            reading = _SCRATCH_READ_COPIES * block * line_bytes
        elif stays_packed:
            reading = block * line_bytes
        else:
            reading = source.read_bytes(*oriented(axis, block, breadth))
        in_use = block * line_bytes if n_blocks > tasks else 0  # while the next block is read
        task = footprint.per_task + footprint.per_tile_line * tile + footprint.per_block(block)
        peak = shared + tasks * (task + reading + in_use)
        # On small tiles BLAS's threads gain little, and NumPy's and SciPy's pools of them fight.
        is_small = n_blocks > 1 and 8 * tile * breadth < _THREADED_TILE_BYTES
        used = replace(resources, threads=tasks) if is_small and not resources.client else resources
        return Schedule(axis, block, tile, tasks, rechunk, peak, used, footprint.form)

    for tasks in range(resources.threads, 0, -1):
        for shrink in (1, 2, 4):
            yield candidate(tasks, shrink)
    for halvings in range(3, max(best_block, best_tile).bit_length() + 1):
        yield candidate(1, 2**halvings)


def _sparse_candidates(
    source: Source, axis: int, footprint: Footprint, resources: Resources, rechunk: bool
) -> Iterator[Schedule]:
    """Blocks are few and long, since each also costs as much as one dense line or several."""
    length, breadth = source.shape[axis], source.shape[1 - axis]
    line_bytes = ENTRY_BYTES * source.density * breadth + 4
    all_threads = resources.threads * resources.processes
    even_share = max(
        math.ceil(length / all_threads), int(thresholds.least_block_bytes / line_bytes)
    )
    wanted_block = max(footprint.best_tile, int(thresholds.block_bytes / line_bytes))
    longest = min(wanted_block, even_share, footprint.longest_block)
    best_block = _evened(max(1, longest), length, all_threads)
    shared = footprint.shared + (footprint.borrowed if resources.client else 0)

    def candidate(tasks: int, shrink: int) -> Schedule:
        chunk = 1 if rechunk else source.chunks[axis]
        block = min(length, whole_chunks(best_block // shrink, chunk))
        tasks = min(tasks, math.ceil(length / block))
        fullest = oriented(axis, _fullest(source, axis, block), breadth)
        size = source.sparse_bytes(*fullest)
        from_scratch = _SPARSE_SCRATCH_READ_COPIES * size
        reading = from_scratch if rechunk else source.sparse_read_bytes(*fullest)
        copies = footprint.sparse_copies + (block < length)  # one is in use while the next is read
        task = footprint.per_task + footprint.per_tile_line * block + footprint.per_block(block)
        peak = shared + tasks * (task + reading + copies * size)
        return Schedule(axis, block, block, tasks, rechunk, peak, resources, form="sparse")

    for tasks in range(resources.threads, 0, -1):
        for shrink in (1, 2, 4, 8, 16):
            yield candidate(tasks, shrink)
    for halvings in range(5, best_block.bit_length() + 1):
        yield candidate(1, 2**halvings)


def _fullest(source: Source, axis: int, block: int) -> int:
    """How many average lines have the entries of the fullest block, or of one full line."""
    length = source.shape[axis]
    return min(length, math.ceil(max(_UNEVENNESS * block, 1 / max(source.density, 1 / length))))


@dataclass(frozen=True)
class Grid:
    """A pass whose sums can be split both ways, and so follows the chunks however they lie."""

    rows: list[slice]
    columns: list[slice]
    tile_bytes: int
    tasks: int
    results_at_once: int
    peak: int

    @property
    def cells(self) -> list[tuple[slice, slice]]:
        return list(itertools.product(self.rows, self.columns))


def schedule_grid(source: Source, result_row_bytes: int, resources: Resources) -> Grid:
    """Cut `source` into rectangles of whole chunks, each giving a result for each of its rows."""
    resources = resources.for_passes
    (n_rows, n_columns), (chunk_rows, chunk_columns) = source.shape, source.chunks
    all_threads = resources.threads * resources.processes
    even_share = source.read_bytes(*source.shape) // (all_threads * _BLOCKS_PER_THREAD)
    block_bytes = min(thresholds.block_bytes, max(thresholds.least_block_bytes, even_share))
    rooms = (comfortable(resources.free, resources), resources.free, resources.limit)
    for room, halvings in itertools.product(rooms, range(block_bytes.bit_length())):
        size = block_bytes >> halvings
        cells = max(1, size // source.dtype.itemsize)
        width = min(n_columns, whole_chunks(cells // chunk_rows, chunk_columns))
        height = whole_chunks(min(cells // width, size // result_row_bytes, n_rows), chunk_rows)
        tile_bytes, result = min(size, thresholds.tile_bytes), height * result_row_bytes
        block = source.read_bytes(height, width) + height * width * source.dtype.itemsize
        task = block + 2 * max(tile_bytes, 8 * width) + 4 * result
        tasks = min(resources.threads, room // task)
        if tasks >= (1 if size < thresholds.least_block_bytes else resources.threads):
            rows, columns = source.cut(ROWS, height), source.cut(COLUMNS, width)
            waiting = min(len(rows) * len(columns), _spare_bytes(tasks * task, resources) // result)
            at_once, peak = tasks * resources.processes + waiting, tasks * task + waiting * result
            return Grid(rows, columns, tile_bytes, tasks, at_once, peak)
    raise over_budget(f"A pass over {source.label}", task, resources)


def schedule_sparse_grid(source: Source, result_row_bytes: int, resources: Resources) -> Grid:
    """Cut `source` into whole lines, as stored if those fit, for a job that centres them."""
    resources = resources.for_passes
    candidates: list[Schedule] = []
    line_bytes = (4 * result_row_bytes + SPARSE_LINE_BYTES, SPARSE_LINE_BYTES)
    for axis in (source.compressed_axis, 1 - source.compressed_axis):
        footprint = Footprint(
            per_task=line_bytes[1 - axis] * source.shape[1 - axis],
            per_tile_line=line_bytes[axis],
            sparse_copies=CENTRING_COPIES,
        )
        candidates += _sparse_candidates(source, axis, footprint, resources, rechunk=False)
    rooms = (comfortable(resources.free, resources), resources.free, resources.limit)
    schedule = next((each for room in rooms for each in candidates if each.peak <= room), None)
    if schedule is None:
        leanest = min(each.peak for each in candidates)
        raise over_budget(f"A pass over {source.label}", leanest, resources)
    axis, tasks = schedule.axis, schedule.tasks
    rows, columns = oriented(axis, schedule.blocks(source), [slice(0, source.shape[1 - axis])])
    result = result_row_bytes * max(map(span_length, rows))
    waiting = min(len(rows) * len(columns), _spare_bytes(schedule.peak, resources) // result)
    at_once, peak = tasks * resources.processes + waiting, schedule.peak + waiting * result
    return Grid(rows, columns, 0, tasks, at_once, peak)
