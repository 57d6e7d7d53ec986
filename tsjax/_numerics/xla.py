"""Every switch that tsjax throws in JAX and XLA."""

import os
import warnings
from pathlib import Path

import jax

_EXTRA_OPTIONS = "xla_backend_extra_options"
_SMALL_LOOPS = f"--{_EXTRA_OPTIONS}=xla_cpu_small_while_loop_byte_threshold=1000000"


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


def compile_small_loops_whole() -> None:
    """Have XLA compile a loop over small arrays to a single CPU kernel.

    Its CPU runtime otherwise dispatches a loop body one operation at a time, which for 3 x 3
    matrices costs ten times the arithmetic. XLA reads the flag once, at JAX's first computation,
    so tsjax must be imported before that. The user's own extra options are never overridden, and
    `TSJAX_XLA_FLAGS=0` opts out.

    Tagging single calls with `xla_cpu_small_call` would avoid a global flag, but it skips XLA's
    check that the kernel can be emitted, and then aborts the process under `vmap`.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    # A value that does not start with a dash is the name of a file of flags.
    ours_to_set = _EXTRA_OPTIONS not in flags and flags.lstrip()[:1] in ("", "-")
    if ours_to_set and os.environ.get("TSJAX_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()
