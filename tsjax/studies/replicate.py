"""A study of anything that is one pure function of a key."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from tsjax.errors import require_count
from tsjax.studies.lanes import USUAL_MEMORY, local_lanes, require_packing, take_apart
from tsjax.studies.simulator import replication_key
from tsjax.studies.workers import local_threads


def replicate(
    fn: Callable[[PRNGKeyArray], PyTree],
    replications: int,
    *,
    seed: int = 0,
    width: int | None = None,
    memory: float = USUAL_MEMORY,
) -> PyTree:
    """The arrays that `fn` returns for each replication's key, stacked along a first axis.

    The keys, the batching and the use of local devices are those of `study`, and so are the
    options. Nothing is saved.
    """
    require_count("replications", replications, 1, 2**32)
    require_count("seed", seed, 0, 2**63 - 1)
    require_packing(width, memory)
    threads = local_threads()
    forms = tuple(take_apart(argument)[0] for argument in (fn, np.array(seed), np.array(0)))
    program = local_lanes(width, 1e9 * memory / threads).program(_once, forms)
    shared = *take_apart(fn)[1], np.array(seed)

    def some(indices: np.ndarray) -> list[PyTree]:
        return program([(*shared, index) for index in indices])

    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(some, np.array_split(np.arange(replications), threads))
        return jax.tree.map(lambda *rows: np.stack(rows), *(row for part in parts for row in part))


def _once(fn: Callable[[PRNGKeyArray], PyTree], seed: np.ndarray, index: np.ndarray) -> PyTree:
    return fn(replication_key(seed, index))
