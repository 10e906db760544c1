"""Hold an operation to the budget: project its memory, reserve room for its result, or refuse it.

Each projection is logged to "bigridge.memory", at the level DEBUG.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from bigridge.engine.allocator import release_after_threads, release_freed
from bigridge.engine.allowances import core_allowance
from bigridge.engine.resources import TRIFLE_BYTES, Resources, format_bytes, reserved_bytes
from bigridge.errors import BigridgeError

_SMALL_BYTES = 2 * 10**6  # Python's objects, threads' stacks, and arrays that nobody counts
_MOST_SLACK_BYTES = 128 * 10**6

logger = logging.getLogger("bigridge.memory")


def comfortable(room: int, resources: Resources) -> int:
    """How much of `room` to use, since the allocator keeps some of what is freed."""
    if resources.memory <= TRIFLE_BYTES:  # less than Python's own comings and goings
        return room
    return max(0, room - _SMALL_BYTES - min(room // 4, _MOST_SLACK_BYTES))


def projected(size: int, resources: Resources) -> int:
    """The peak of a step of `size` bytes, with what is held and such slack as there is room for."""
    if resources.memory <= TRIFLE_BYTES:
        return resources.held + size
    left_over = TRIFLE_BYTES if resources.held else 2 * _SMALL_BYTES  # by earlier steps
    return resources.held + max(size, min(_with_slack(size) + left_over, resources.free))


def project(job: str, size: int, resources: Resources, is_pass: bool = False) -> None:
    """Note that `job` is about to take `size` bytes, beside what is held."""
    peak = projected(size, resources)
    sizes = format_bytes(peak), format_bytes(resources.memory)
    extra = {"projected": peak, "is_pass": is_pass}
    logger.debug("%s: %s projected, of a %s budget", job, *sizes, extra=extra)
    if _is_tight(size, resources):
        release_freed()


@contextmanager
def projecting(job: str, size: int, resources: Resources, is_pass: bool = False) -> Iterator[None]:
    """`project`, and leave the next step what this one frees."""
    project(job, size, resources, is_pass)
    yield
    if _is_tight(size, resources) and not resources.client:
        release_after_threads(2 * core_allowance() + 2, size)  # tasks, readers and some to spare


def require_room(job: str, size: int, resources: Resources, remedy: str = "") -> None:
    """Refuse `job` unless its `size` bytes fit beside what is held."""
    if size > resources.limit:
        raise over_budget(job, size, resources, remedy)
    project(job, size, resources)


@contextmanager
def reserving(size: int) -> Iterator[None]:
    """Count `size` bytes as held, in all that is planned in this block."""
    token = reserved_bytes.set(reserved_bytes.get() + size)
    try:
        yield
    finally:
        reserved_bytes.reset(token)


def over_budget(job: str, size: int, resources: Resources, remedy: str = "") -> BigridgeError:
    """The refusal of a `job` of `size` bytes. The budget that it names is a comfortable one."""
    held = resources.held
    needed = format_bytes(held + min(held, _SMALL_BYTES) + _with_slack(size))
    beside = f", with the {format_bytes(held)} already held" if 10 * held > size else ""
    return BigridgeError(
        f"{job} needs {needed} of memory{beside}, but the budget is "
        f'{format_bytes(resources.memory)}. Raise it with memory="{needed}" (--memory {needed})'
        f"{remedy}."
    )


def _with_slack(size: int) -> int:
    return size + min(size // 3, _MOST_SLACK_BYTES)


def _is_tight(size: int, resources: Resources) -> bool:
    """Whether what the allocator keeps of a step's memory could matter to the budget."""
    return resources.memory > TRIFLE_BYTES and 4 * (resources.held + size) > resources.memory
