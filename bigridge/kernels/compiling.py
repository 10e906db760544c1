"""Compile a kernel with numba on its first use, and keep the machine code for later processes."""

import hashlib
import inspect
import os
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numba
from llvmlite import binding

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HELPERS = [Path(__file__).with_name(name) for name in ("bits.py", "vectors.py")]
_lock = threading.Lock()


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a kernel. It takes its arguments by position, and releases the GIL.

    One version serves every layout of an argument named `strided`, or `strided_total` if it is
    written to.
    """
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*arguments: Any, **_: Any) -> Result:
        types = dict(zip(names, map(numba.typeof, arguments), strict=True))
        for name in types.keys() & {"strided", "strided_total"}:
            types[name] = types[name].copy(layout="A", readonly=name == "strided")
        with _lock:
            kernel = _kernel(cast(FunctionType, function), tuple(types.values()))
        return kernel(*arguments)

    return call


@cache
def _kernel(function: FunctionType, types: tuple[object, ...]) -> Callable[..., Any]:
    """The machine code for these types of argument, from the cache if any folder can hold one."""
    # numba numbers a function's cached versions without a lock, so workers that start together on
    # other processors could load each other's code. Nor does it notice a change to what a kernel
    # calls in another file. So each version has a name of its own.
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    target = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    version = types, processor, target, [path.read_bytes() for path in _HELPERS]
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ += "_" + hashlib.sha256(repr(version).encode()).hexdigest()[:16]
    options = {"nogil": True, "error_model": "numpy"}
    with suppress(RuntimeError, OSError):  # a read-only install with no home, or a full disk
        return numba.njit(types, cache=True, **options)(named)
    with suppress(RuntimeError, OSError), _temporary_cache():
        return numba.njit(types, cache=True, **options)(named)
    return numba.njit(types, **options)(named)


@contextmanager
def _temporary_cache() -> Iterator[None]:
    """Point numba at a folder of this user's own among the temporary files."""
    folder = Path(tempfile.gettempdir(), f"bigridge-kernels-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode) or status.st_mode & 0o077:
        raise PermissionError(f"others could have put code in {folder}")
    earlier, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = earlier
