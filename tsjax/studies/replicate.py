"""A study of anything that is one pure function of a key."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from tsjax.errors import InputError, require_count
from tsjax.studies.lanes import USUAL_MEMORY, local_lanes, require_packing, take_apart
from tsjax.studies.simulator import replication_key
from tsjax.studies.workers import local_threads


def replicate(
    fn: Callable[..., PyTree],
    replications: int,
    *inputs: ArrayLike,
    seed: int = 0,
    width: int | None = None,
    memory: float = USUAL_MEMORY,
) -> PyTree:
    """The arrays that `fn` returns for each replication's key, stacked along a first axis.

    The keys, the batching and the use of local devices are those of `study`, and so are the
    options. Nothing is saved.

    Args:
        inputs: arrays with a row for each replication, which `fn` gets after the key.
    """
    require_count("replications", replications, 1, 2**32)
    require_count("seed", seed, 0, 2**63 - 1)
    require_packing(width, memory)
    rows = [np.arange(replications), *map(np.asarray, inputs)]
    if any(a.shape[:1] != (replications,) for a in rows):
        raise InputError(f"Each input needs a row for each of the {replications} replications.")
    form, shared = take_apart((fn, np.array(seed)))
    forms, threads = (form, take_apart([a[0] for a in rows])[0]), local_threads()
    program = local_lanes(width, 1e9 * memory / threads).program(_once, forms)

    def some(indices: np.ndarray) -> list[PyTree]:
        return program([(*shared, *(a[i] for a in rows)) for i in indices])

    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(some, np.array_split(rows[0], threads))
        return jax.tree.map(lambda *a: np.stack(a), *itertools.chain(*parts))


def _once(shared: tuple[Callable[..., PyTree], Array], own: list[Array]) -> PyTree:
    (fn, seed), (index, *inputs) = shared, own
    return fn(replication_key(seed, index), *inputs)
