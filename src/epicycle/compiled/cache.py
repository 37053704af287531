"""Compile with Numba, and keep the machine code on disk.

Each entry of the cache is a folder named by a hash of its source. It is filled under another name,
given checksums and then renamed, so no process ever sees half of one. An entry that is damaged, or
a cache that cannot be written, costs only the time to compile again.
"""

from __future__ import annotations

import contextlib
import gc
import hashlib
import inspect
import math
import os
import secrets
import shutil
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import register_jitable

from epicycle import activity
from epicycle.compiled import packs, scalars, tuples
from epicycle.expressions import operations
from epicycle.expressions.series import polynomial
from epicycle.files import cache_folder, unfinished

Function = TypeVar("Function", bound=Callable[..., Any])

_LOCK = threading.RLock()
_MANIFEST = "checksums"
_ASKED_FOR: set[str] = set()
"""The entries that this process holds, or is compiling, whether or not the disk could take them."""
_OPTIONS = {"error_model": "numpy", "nogil": True}
"""Division by zero gives infinity and does not raise, and threads can run side by side."""
_FAST_MATH = {"contract", "arcp"}
"""Fused multiply-adds and reciprocals. The other flags would assume that nothing is NaN or infinite."""
_INNER = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""For what a template's entry calls. A call or a count of references in a loop would keep it from being vectorised."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""Numba makes millions of objects. At Python's usual pace, looking for garbage among them takes a tenth of its time."""

FLOATS = numba.types.CPointer(numba.float64)
RATES = numba.void(numba.float64, FLOATS, FLOATS, FLOATS)
"""The signature of a model's compiled functions: (t, state, inputs, out)."""


@cache
def _common_source() -> str:
    """Of all that compiled code may call, and of this module, which holds the compiler's options."""
    used = packs, scalars, tuples, operations, polynomial, sys.modules[__name__]
    return "".join(inspect.getsource(each) for each in used)


def _key(*parts: object) -> str:
    machine = sys.version, numba.__version__, np.__version__, binding.get_host_cpu_features().flatten()
    return hashlib.sha256(repr((parts, machine, _common_source())).encode()).hexdigest()[:32]


def _checksums(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != _MANIFEST)
    return "".join(f"{hashlib.sha256(path.read_bytes()).hexdigest()}\n" for path in files)


def _intact(entry: Path) -> bool:
    try:
        return (entry / _MANIFEST).read_text() == _checksums(entry)
    except (OSError, ValueError):
        return False


def _is_kept(key: str) -> bool:
    return key in _ASKED_FOR or os.path.exists(cache_folder() / key / _MANIFEST)


def _build_in(folder: Path, build: Callable[[bool], Any]) -> Any:
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return build(True)
    finally:
        numba.config.CACHE_DIR = before


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _cached(key: str, build: Callable[[bool], Any]) -> Any:
    """`build(use_cache)`, with Numba's cache pointed at the entry `key`."""
    entry = cache_folder() / key
    _ASKED_FOR.add(key)
    with activity.doing("Compiling"), _LOCK, _collecting_seldom(), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        with contextlib.suppress(Exception):
            if _intact(entry):
                return _build_in(entry, build)
            shutil.rmtree(entry, ignore_errors=True)
            entry.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with unfinished(entry.with_name(f"{key}.{secrets.token_hex(4)}.partial")) as scratch:
                scratch.mkdir()
                built = _build_in(Path(scratch, key), build)
                with contextlib.suppress(OSError):
                    Path(scratch, key, _MANIFEST).write_text(_checksums(Path(scratch, key)))
                    Path(scratch, key).rename(entry)
                return built
        return build(False)


def _stamp(function: Callable[..., Any]) -> tuple[str, float]:
    """What Numba's own index goes by."""
    path = inspect.getfile(function)
    return (path, os.stat(path).st_mtime) if os.path.exists(path) else (path, 0.0)


def inlined(function: Function) -> Function:
    """Let kernels call a function of another module, which becomes part of each caller. It may not allocate arrays."""
    return cast(Function, register_jitable(fastmath=_FAST_MATH, **_OPTIONS, **_INNER)(function))


def called(function: Function) -> Function:
    """As `inlined`, for one so long that its callers had better share it."""
    options = _INNER | {"forceinline": False}
    return cast(Function, register_jitable(fastmath=_FAST_MATH, **_OPTIONS, **options)(function))


def spliced(function: Function) -> Function:
    """As `inlined`, for one that leads to long ones. Numba would make machine code of those again for each caller."""
    return cast(Function, numba.njit(inline="always")(function))


@cache
def _sources_behind(name: str) -> frozenset[str]:
    """Of a module, and of all the package's modules whose functions it imports, and so on."""
    module = sys.modules[name]
    homes = {each.__module__ for each in vars(module).values() if callable(each) and hasattr(each, "__module__")}
    others = [home for home in homes - {name} if str(home).startswith(("epicycle.compiled", "epicycle.numerics"))]
    return frozenset({inspect.getsource(module)}).union(*map(_sources_behind, others))


def _kernel_key(function: Callable[..., Any]) -> str:
    return _key(sorted(_sources_behind(function.__module__)), function.__name__, _stamp(function))


def has_kernel(function: Callable[..., Any]) -> bool:
    """Whether `kernel` would only have to load its machine code."""
    return _is_kept(_kernel_key(function))


@cache
def kernel(function: Callable[..., Any], signature: Any) -> Any:
    """One of the package's own functions, compiled."""
    return _cached(_kernel_key(function), lambda keep: numba.njit(signature, cache=keep, **_OPTIONS)(function))


_NAMES = {
    **{name: getattr(math, name) for name in scalars.PLAIN},
    "floor": np.floor,
    "power": math.pow,
    "np": np,
    "gammaincc": register_jitable(scalars.gammaincc),
    "polynomial": register_jitable(forceinline=True, _nrt=False)(polynomial),
    "series": register_jitable(inline="always")(scalars.series),
    "uneven_series": register_jitable(_nrt=False)(scalars.uneven_series),
}


def from_source(source: str) -> Any:
    """The function `f` of source that is the same for every model, and so can be compiled as part of a kernel."""
    names = {**_NAMES, "__name__": __name__}
    exec(source, names)
    return names["f"]


def _module_of(source: str, key: str) -> types.ModuleType:
    """Run generated source as a module. Numba finds it again by its name when it loads machine code."""
    path = cache_folder() / f"{key}.py"
    # Numba wants a source file beside its cache. What runs is the text in memory, never that file.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with path.open("x") as file:
            file.write(source)
    module = sys.modules.setdefault(f"epicycle_{key}", types.ModuleType(f"epicycle_{key}"))
    vars(module).update(_NAMES)
    exec(compile(source, path, "exec"), vars(module))
    return module


@cache
def generated(source: str, signature: Any = RATES) -> Any:
    """The function `f` of generated source: a C callback for RATES, and else a function for Python."""
    key = _key(source, str(signature))
    function = _module_of(source, key).f

    def build(keep: bool) -> Any:
        if signature is RATES:
            return numba.cfunc(signature, cache=keep, error_model="numpy")(function)
        return numba.njit(signature, cache=keep, fastmath=_FAST_MATH, **_OPTIONS)(function)

    return _cached(_key(key, _stamp(function)), build)


def _link(template: types.ModuleType, module: types.ModuleType) -> None:
    """Give `module` all the names of `template` that it lacks, and let Numba compile its functions."""
    names = vars(module)
    for name, value in vars(template).items():
        if inspect.isfunction(value) and value.__module__ == template.__name__:
            # The same code, which looks up its global names in `module`.
            value = types.FunctionType(value.__code__, names)
        names.setdefault(name, value)
    for name, value in list(names.items()):
        if inspect.isfunction(value) and value.__globals__ is names:
            names[name] = numba.njit(fastmath=_FAST_MATH, **_OPTIONS, **_INNER)(value)


def _linked_key(entry: Callable[..., Any], source: str, signature: Any) -> str:
    return _key(inspect.getsource(sys.modules[entry.__module__]), entry.__name__, source, str(signature))


def has_linked(entry: Callable[..., Any], source: str, signature: Any) -> bool:
    """Whether `linked` would only have to load its machine code."""
    return _is_kept(_key(_linked_key(entry, source, signature), _stamp(entry)))


@cache
def linked(entry: Callable[..., Any], source: str, signature: Any) -> Any:
    """`entry` compiled in a copy of its module, the template, in which `source` has defined some names anew.

    Only `entry` may allocate arrays. The other functions of the copy are compiled into it.
    """
    template = sys.modules[entry.__module__]
    key = _linked_key(entry, source, signature)
    # Another thread that ran the same source meanwhile would put plain functions back under the compiler's feet.
    with _LOCK:
        module = _module_of(source, key)
        _link(template, module)
        function = types.FunctionType(entry.__code__, vars(module))

        def build(keep: bool) -> Any:
            return numba.njit(signature, cache=keep, fastmath=_FAST_MATH, **_OPTIONS)(function)

        return _cached(_key(key, _stamp(function)), build)
