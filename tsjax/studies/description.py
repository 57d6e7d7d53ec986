"""A design as plain data, so that a folder can tell whether a study is its own."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tsjax.measurement.noise import with_sd
from tsjax.measurement.system import extras
from tsjax.models import AbstractModel
from tsjax.studies.design import Design


def describe(design: Design) -> dict[str, Any]:
    simulator, template = design.simulator, design.simulator.template
    parts = {
        "seed": simulator.seed,
        "observations": len(template.yields),
        "maturities": template.maturities,
        "dt": template.dt,
        "gaps": _digest(np.flatnonzero(np.isnan(template.yields)).astype("<i8").tobytes()),
        "family": design.family,
        "truth": simulator.model,
        "noise_sd": simulator.noise_sd,
        "draw": simulator.draw,
        "estimators": design.estimators,
        "tests": design.tests,
        "measures": design.measures,
    }
    if extras(template, simulator.noise):
        arrays = jax.tree.leaves((template.blocks, template.lower_bound, template.days))
        parts["blocks"] = _digest(b"".join(np.asarray(a, "<f8").tobytes() for a in arrays))
        parts["noise"] = with_sd(simulator.noise, None)
    return {name: _plain(part) for name, part in parts.items()}


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    names = dict.fromkeys([*ours, *theirs.keys() & {"blocks", "noise"}])
    return [name for name in names if not _same(ours.get(name), theirs.get(name))]


def _plain(value: Any) -> Any:
    """Settings at their defaults are left out, so that adding a setting changes no design."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if eqx.is_array(value):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        settings = {"class": type(value).__name__}
        for field in dataclasses.fields(value):
            own = _plain(getattr(value, field.name))
            if field.default is dataclasses.MISSING or own != _plain(field.default):
                settings[field.name] = own
        return settings
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords])
    return _function(value)


def _function(function: Any) -> dict[str, Any]:
    """Its name, its source text, and the numbers and models that it reads from around it."""
    found: dict[str, Any] = {"function": getattr(function, "__qualname__", type(function).__name__)}
    with contextlib.suppress(OSError, TypeError, ValueError):  # typed at a prompt, or no function
        function = inspect.unwrap(function)
        around = inspect.getclosurevars(function)
        defaults = {str(i): x for i, x in enumerate(function.__defaults__ or ())}
        read = {**around.globals, **around.nonlocals, **defaults}
        kept = Real, str, np.ndarray, jax.Array, AbstractModel
        found["reads"] = _plain({name: x for name, x in read.items() if isinstance(x, kept)})
        if function.__module__.startswith("optax"):  # whose settings lie in nested functions
            found["reads"] = _plain(around.nonlocals)
        found["source"] = _digest(inspect.getsource(function).strip().encode())
    return found


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _same(a: Any, b: Any) -> bool:
    """A model that was built on another machine may differ by rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[name], b[name]) for name in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-14)
    return bool(a == b)
