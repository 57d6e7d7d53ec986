"""Compiled programs on disk, found by their function and arguments with no tracing.

JAX's own cache finds a program by its text, and making that takes a third of a warm command. Here
the code is known by its source files instead. That holds only if all of it is tsjax's own, and so a
call with a user's class or function among its arguments is left to JAX. As in JAX's cache, an entry
is code that will be run.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Program = tuple[Callable[[list], list], PyTree]  # of arrays, and the rest of the answer
_Entry = tuple[Any, bytes, bool]  # any program, the rest pickled, and whether it calls LAPACK

_TRACED = "jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "blackjax", "numpy"
_KNOWN = {"tsjax", "builtins", "copyreg", "functools", *_TRACED}
_MODES = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
_OVERRIDES = "disable_jit", "debug_nans", "debug_infs", "default_device"
_THRESHOLD = "persistent_cache_min_compile_time_secs"
_LEAST_EFFORT: Any = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
_BEGAN = time.time()
_TRACING = threading.RLock()  # threads that took turns would trace their shared parts twice

folder: Path | None = None  # where they are kept, if they are
hasty = False  # whether the process is too short to repay optimising what is `brief`
_found: dict[tuple, Any] = {}
_brief: dict[Callable[..., Any], Callable[..., bool]] = {}
_locks: dict[tuple, Any] = {}
_early: dict[Path, Future[_Entry | None]] = {}
_thread = threading.local()


def program(fn: Callable[..., Any], *args: Any) -> Callable[[], Any] | None:
    """What gives `fn(*args)`, loaded or compiled for these shapes; None if it cannot be kept."""
    quick = hasty and fn in _brief and _brief[fn](*args)
    found = _kept(_lower, fn, args, quick)
    return found and (lambda: _filled(found[1], found[0](_arrays(args))))


def shapes(fn: Callable[..., Any], *args: Any) -> PyTree:
    """`eqx.filter_eval_shape`."""
    found = _kept(_trace, fn, args, None)
    return found[1] if found else eqx.filter_eval_shape(fn, *args)


def brief(when: Callable[..., bool] = lambda *_: True) -> Callable[[_Function], _Function]:
    """Mark a function as too quick to repay optimising, `when` it has such arguments.

    It then compiles in a third of the time, and takes seven times as long to run.
    """

    def mark(fn: _Function) -> _Function:
        _brief[fn] = when
        return fn

    return mark


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Load the programs of the last process, largest first, for as long as the block runs.

    Loading needs no Python, so it is free while a command imports and reads. Most commands repeat
    the last.
    """
    pool = ThreadPoolExecutor(1)
    with contextlib.suppress(OSError):  # another process is deleting them
        files = {file: file.stat() for file in folder.glob(f"*-{_setting()}-*")} if folder else {}
        latest = max((facts.st_mtime for facts in files.values()), default=0)
        for file in sorted(files, key=lambda file: -files[file].st_size):
            if files[file].st_mtime == latest:
                _early[file] = pool.submit(_opened, file)
    try:
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _kept(make: Callable, fn: Any, args: tuple, variant: Any) -> Any:
    """`make` does its tracing at once, and returns what does the rest."""
    if folder is None or getattr(_thread, "tracing", False) or any(_options(_OVERRIDES)):
        return None
    leaves, tree = jax.tree.flatten(args)
    name = fn.__qualname__, fn.__module__, variant, _options(_MODES), tree, *map(_kind, leaves)

    def made(file: Path) -> Callable[[], Any]:
        for early in list(_early.values()):  # this is not the last command again
            early.cancel()
        with _TRACING:
            _thread.tracing = True  # a call from within must not wait for another thread's
            try:
                return make(fn, args, variant, file)
            finally:
                _thread.tracing = False

    with _locks.setdefault(name, threading.Lock()):
        if name not in _found:
            with _TRACING:  # taken at once, so that the first to be asked for is the first traced
                file = _file(name)
                finish = made(file) if file and not file.exists() else None
            _found[name] = file and (finish() if finish else _read(file) or made(file)())
    return _found[name]


def _options(names: tuple[str, ...]) -> tuple:
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in names)


def _kind(leaf: Any) -> tuple:
    if not eqx.is_array(leaf):
        return type(leaf).__name__, leaf  # as 1 == 1.0 == True
    return leaf.shape, str(leaf.dtype), getattr(leaf, "weak_type", False)


def _arrays(tree: PyTree) -> list:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _blank(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _filled(blank: PyTree, arrays: list) -> PyTree:
    rest = iter(arrays)
    return jax.tree.map(lambda leaf: next(rest) if leaf is ... else leaf, blank)


def _trace(fn: Callable[..., Any], args: tuple, _: None, file: Path) -> Callable[[], PyTree]:
    answer = eqx.filter_eval_shape(fn, *args)
    _write(file, None, answer)
    return lambda: (None, answer)


def _lower(fn: Callable[..., Any], args: tuple, quick: bool, file: Path) -> Callable[[], _Program]:
    answers = []

    def flat(arrays: list) -> list:
        answers.append(fn(*_filled(_blank(args), arrays)))
        return _arrays(answers[0])

    # A program from JAX's cache is saved without its code. A new name keeps it from being found
    # there, and a high threshold from being put there in vain.
    flat.__name__ = f"{fn.__name__}_{uuid.uuid4().hex}"
    threshold = getattr(sys.modules["jax._src.config"], _THRESHOLD, contextlib.nullcontext)
    lowered = jax.jit(flat).lower(_arrays(args))

    def compile() -> _Program:
        with threshold(np.inf):
            run, blank = lowered.compile(_LEAST_EFFORT if quick else None), _blank(answers[0])
        _write(file, run, blank)
        return run, blank

    return compile


def _write(file: Path, run: Any, rest: PyTree) -> None:
    with contextlib.suppress(Exception):  # a full disk, or a program that calls back to Python
        entry = pickle.dumps((run and serialize(run), pickle.dumps(rest)))
        file.write_bytes(hashlib.sha256(entry).digest() + entry)
        _stamp(file)


def _read(file: Path) -> Any:
    early = _early.pop(file, None)
    if not (entry := early.result() if early and not early.cancel() else _opened(file)):
        return None
    run, rest, calls_lapack = entry
    _stamp(file)
    if calls_lapack:
        _link_lapack()
    return run, pickle.loads(rest)


def _stamp(file: Path) -> None:
    """With one time for all that a process uses. The longest unused are the first to be deleted."""
    with contextlib.suppress(OSError):
        os.utime(file, (_BEGAN, _BEGAN))


def _opened(file: Path) -> _Entry | None:
    """None if it is damaged or half written. Nothing here may import a part of tsjax."""
    with contextlib.suppress(Exception):
        contents = file.read_bytes()
        if hashlib.sha256(entry := contents[32:]).digest() == contents[:32]:
            code, rest = pickle.loads(entry)
            if code is None:
                return None, rest, False
            text, ins, outs = code
            run = deserialize_and_load(text, ins, outs, None, jax.devices()[:1])
            return run, rest, b"lapack_" in text
    return None


class _Namer(pickle.Pickler):
    """It refuses code that `_setting` knows nothing of."""

    def reducer_override(self, one: Any) -> Any:
        home = getattr(one, "__module__", None) if callable(one) else type(one).__module__
        if (home or "builtins").partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(home)
        return NotImplemented


def _file(name: tuple) -> Path | None:
    assert folder is not None
    namer = _Namer(text := io.BytesIO())
    namer.fast = True  # or equal names would differ by which of their parts are one object
    try:
        namer.dump(name)
    except Exception:
        return None
    return folder / f"{name[0]}-{_setting()}-{_digest(text.getvalue())}-cache"


@functools.cache
def _setting() -> str:
    """The code, the libraries that it is traced through, their options, and the machine."""
    code = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    options = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX", "XLA", "EQX")))
    machine = platform.node(), np.show_config("dicts").get("SIMD Extensions"), jax.devices()
    homes = (spec.origin for spec in map(find_spec, _TRACED) if spec and spec.origin)
    installed = [(home, os.stat(home).st_ctime_ns) for home in homes]  # quicker than their versions
    facts = sys.version, jax.__version__, installed, options, machine
    return _digest(b"".join(code) + repr(facts).encode())


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:32]


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it. A program that ran before that would crash."""
    jax.jit(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False)).lower(np.eye(2))
