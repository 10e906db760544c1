"""Hold an operation to the budget: project its memory, reserve room for its result, or refuse it.

Each projection is logged to "bigridge.memory", at the level DEBUG.
"""

import ctypes
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from bigridge.engine.resources import (
    Reservation,
    Resources,
    budget_for,
    format_bytes,
    reservation,
)
from bigridge.errors import BigridgeError

_AMPLE_PASS_BYTES = 64 * 10**6

logger = logging.getLogger("bigridge.memory")


def project(job: str, size: int, resources: Resources, is_pass: bool = False) -> None:
    """Note that `job` is about to take `size` bytes, beside what is held."""
    projected = budget_for(resources.held + size)
    logger.debug(
        "%s: %s projected, of a %s budget",
        job,
        format_bytes(projected),
        format_bytes(resources.memory),
        extra={"projected": projected, "is_pass": is_pass},
    )
    release_freed(resources, size)


def require_room(job: str, size: int, resources: Resources, remedy: str = "") -> None:
    """Refuse `job` unless its `size` bytes fit beside what is held."""
    if size > resources.free:
        # The budget that is named must also serve any passes that the job then makes.
        for_passes = min(max(resources.free, resources.memory // 2), _AMPLE_PASS_BYTES)
        raise _refusal(job, size + for_passes, resources, remedy)
    project(job, size, resources)


@contextmanager
def reserving(job: str, size: int, resources: Resources, remedy: str = "") -> Iterator[None]:
    """`require_room`, and then count `size` as held by all that is planned in this block."""
    require_room(job, size, resources, remedy)
    outer = reservation.get()
    blamed = Reservation(size, job, remedy) if size > outer.size else outer
    token = reservation.set(blamed._replace(size=outer.size + size))
    try:
        yield
    finally:
        reservation.reset(token)


def over_budget(job: str, size: int, resources: Resources, remedy: str = "") -> BigridgeError:
    """The refusal of a `job` of `size` bytes. A reservation that has crowded it out is blamed."""
    reserved = reservation.get()
    if resources.held >= reserved.size >= size:
        job, remedy = reserved.job, reserved.remedy
    return _refusal(job, size, resources, remedy)


def release_freed(resources: Resources, size: int = 0) -> None:
    """Give freed memory back to the system, if `size` more would make the budget tight.

    glibc keeps what one step has freed in the heap of its thread, where the next cannot use it.
    """
    if 4 * (resources.held + size) > resources.memory and (trim := _malloc_trim()):
        trim(0)


def _refusal(job: str, size: int, resources: Resources, remedy: str) -> BigridgeError:
    needed = format_bytes(budget_for(resources.held + size))
    held = resources.held - reservation.get().size
    beside = f", counting the summary's {format_bytes(held)}" if 10 * held > size else ""
    return BigridgeError(
        f"{job} needs {needed} of memory{beside}, but the budget is "
        f'{format_bytes(resources.memory)}. Raise it with memory="{needed}" (--memory {needed})'
        f"{remedy}."
    )


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if os.name == "posix" else None
