"""Every switch that tsjax throws in JAX and XLA."""

import contextlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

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
        folder = Path(home, "tsjax")
        with contextlib.suppress(OSError):  # a read-only home only makes each run slower
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def tune_for_small_programs() -> None:
    """Set up the CPU runtime for programs that take microseconds. `TSJAX_TUNE=0` opts out.

    JAX reads both settings at its first computation, so tsjax must be imported before that.

    - A loop over small arrays is compiled to one kernel. The runtime otherwise dispatches its body
      an operation at a time, which for 3 x 3 matrices costs ten times the arithmetic. The user's
      own extra options are never overridden. Tagging single calls with `xla_cpu_small_call` would
      avoid a global flag, but skips XLA's check that the kernel can be emitted, and can then abort
      the process.
    - A program runs on the thread that calls it. Waking another takes as long as a likelihood.
    """
    if os.environ.get("TSJAX_TUNE") == "0":
        return
    flags = os.environ.get("XLA_FLAGS", "")
    # A value that does not start with a dash is the name of a file of flags.
    if _EXTRA_OPTIONS not in flags and flags.lstrip()[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def in_one_kernel(fn: Callable[[PyTree], Array], args: PyTree) -> Float[Array, ""]:
    """`fn(args)`, inside a loop of one pass so that XLA may compile all of it to one kernel.

    Outside loops, the CPU runtime spreads even tiny operations over threads. If `fn` is large or
    calls LAPACK, XLA runs it as usual. There is no reverse-mode derivative.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def once(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The barriers keep XLA from seeing that the loop runs once and moving the work out of it.
        again, inputs = jax.lax.optimization_barrier((~carry[0], arrays))
        return again, fn(eqx.combine(inputs, static))

    start = jax.lax.optimization_barrier(jnp.array(True)), jnp.zeros(())
    return jax.lax.while_loop(lambda carry: carry[0], once, start)[1]
