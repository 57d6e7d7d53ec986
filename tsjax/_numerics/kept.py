"""Compiled programs on disk, found by their function and arguments with no tracing.

JAX's own cache finds a program by its text, and making that takes a third of a warm command. Here
the code is known by its source files instead. That holds only if all of it is tsjax's own, and so
only commands do this. As in JAX's cache, an entry is code that will be run.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import uuid
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Program = tuple[
    Callable[[list], list], PyTree
]  # from arrays to arrays, and the rest of the answer

_TRACED = "jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "blackjax", "numpy"
_THRESHOLD = "persistent_cache_min_compile_time_secs"
_TRACING = threading.RLock()  # threads that took turns would trace their shared parts twice

folder: Path | None = None  # where they are kept, if they are
_programs: dict[tuple, _Program] = {}
_brief: dict[Callable[..., Any], Callable[..., bool]] = {}
_locks: dict[tuple, Any] = {}


def program(fn: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    """What gives `fn(*args)`, having loaded or compiled it for these shapes."""
    leaves, tree = jax.tree.flatten(args)
    kinds = tuple(_kind(leaf) if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    name = fn.__module__, fn.__qualname__, tree, kinds
    with _locks.setdefault(name, threading.Lock()):
        if name not in _programs:
            with _TRACING:  # taken at once, so that the first to be asked for is the first traced
                finish = _load(name) or _lower(name, fn, args)
            _programs[name] = finish()
    run, blank = _programs[name]
    return lambda: _filled(blank, run(_arrays(args)))


def brief(when: Callable[..., bool] = lambda *_: True) -> Callable[[_Function], _Function]:
    """Mark a function as too quick to repay optimising, `when` it has such arguments.

    It then compiles in a third of the time, and takes seven times as long to run.
    """

    def mark(fn: _Function) -> _Function:
        _brief[fn] = when
        return fn

    return mark


def _kind(array: Any) -> tuple:
    return array.shape, str(array.dtype), getattr(array, "weak_type", False)


def _arrays(tree: PyTree) -> list:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _blank(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, tree)


def _filled(blank: PyTree, arrays: list) -> PyTree:
    rest = iter(arrays)
    return jax.tree.map(lambda leaf: next(rest) if leaf is ... else leaf, blank)


def _lower(name: tuple, fn: Callable[..., Any], args: tuple) -> Callable[[], _Program]:
    answers = []

    def flat(arrays: list) -> list:
        answers.append(fn(*_filled(_blank(args), arrays)))
        return _arrays(answers[0])

    # A program from JAX's cache is saved without its code. A new name keeps it from being found
    # there, and a high threshold from being put there in vain.
    flat.__name__ = f"{fn.__name__}_{uuid.uuid4().hex}"
    threshold = getattr(sys.modules["jax._src.config"], _THRESHOLD, contextlib.nullcontext)
    lowered = jax.jit(flat).lower(_arrays(args))
    hasty = fn in _brief and _brief[fn](*args)
    effort: Any = {"xla_backend_optimization_level": 0} if hasty else None

    def compile() -> _Program:
        with threshold(np.inf):
            run, blank = lowered.compile(effort), _blank(answers[0])
        with contextlib.suppress(Exception):  # a full disk, or an argument that has no name
            entry = pickle.dumps((serialize(run), blank))
            _file(name).write_bytes(hashlib.sha256(entry).digest() + entry)
        return run, blank

    return compile


def _load(name: tuple) -> Callable[[], _Program] | None:
    """None if the entry is absent, damaged or half written."""
    with contextlib.suppress(Exception):
        contents = (file := _file(name)).read_bytes()
        if hashlib.sha256(entry := contents[32:]).digest() == contents[:32]:
            file.touch()  # the longest unused are the first to be deleted
            if b"lapack_" in entry:
                _link_lapack()
            (code, ins, outs), blank = pickle.loads(entry)
            found = deserialize_and_load(code, ins, outs, None, jax.devices()[:1]), blank
            return lambda: found
    return None


def _file(name: tuple) -> Path:
    assert folder is not None
    return folder / f"{name[1]}-{hashlib.sha256(_setting() + pickle.dumps(name)).hexdigest()}-cache"


@functools.cache
def _setting() -> bytes:
    """The code, the libraries that it is traced through, their options, and the machine."""
    code = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    options = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX", "XLA", "EQX")))
    machine = platform.node(), np.show_config("dicts").get("SIMD Extensions"), jax.devices()
    homes = (spec.origin for spec in map(find_spec, _TRACED) if spec and spec.origin)
    installed = [(home, os.stat(home).st_ctime_ns) for home in homes]  # quicker than their versions
    facts = sys.version, jax.__version__, installed, options, machine
    return hashlib.sha256(b"".join(code) + repr(facts).encode()).digest()


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it. A program that ran before that would crash."""
    jax.jit(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False)).lower(np.eye(2))
