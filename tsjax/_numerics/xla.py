"""Every switch that tsjax throws in JAX and XLA."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # JAX 0.10
    from jax.experimental.scheduling_groups import xla_metadata_call

_P = ParamSpec("_P")
_T = TypeVar("_T")


def default_to_float64() -> None:
    """Turn on 64-bit arrays, unless the user has chosen with `JAX_ENABLE_X64`."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    warn_if_float32()


def warn_if_float32() -> None:
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        warnings.warn(
            "JAX is computing in float32, where a likelihood of yields is mostly rounding error. "
            "Set JAX_ENABLE_X64=1, or leave it unset.",
            RuntimeWarning,
            stacklevel=3,
        )


def cache_compilations() -> None:
    """Keep compiled programs on disk, in `JAX_COMPILATION_CACHE_DIR` or the user's cache folder.

    `JAX_ENABLE_COMPILATION_CACHE=0` turns this off.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", str(Path(home, "tsjax")))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def one_kernel(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """Have XLA compile `fn`, its loops and its derivatives to single CPU kernels.

    XLA's CPU runtime otherwise dispatches a loop body one operation at a time, which for 3 x 3
    matrices costs ten times the arithmetic. Tagging one call leaves the rest of the user's
    program alone, as a flag in `XLA_FLAGS` would not. `TSJAX_ONE_KERNEL=0` turns it off.

    `fn` takes and returns pytrees of arrays. It may not call LAPACK, sort or scatter.
    """
    if os.environ.get("TSJAX_ONE_KERNEL") == "0":
        return fn
    return xla_metadata_call(fn, xla_cpu_small_call="true", inlineable="false")
