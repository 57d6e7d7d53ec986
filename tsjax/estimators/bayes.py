"""Bayesian estimation by the no-U-turn sampler, with the factors integrated out by a filter."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from tsjax.data import Panel
from tsjax.errors import InputError, require_count
from tsjax.estimators import cautions
from tsjax.estimators.base import AbstractEstimator, Progress
from tsjax.estimators.bayes_result import BayesResult, bayes_fields
from tsjax.estimators.mode import find_mode
from tsjax.families.space import ParameterSpace
from tsjax.filters import AbstractFilter
from tsjax.inference.chains import AbstractKernel, sample
from tsjax.inference.nuts import NUTS
from tsjax.inference.priors import AbstractPrior, Prior

_FIRST_DRAWS, _MOST_DRAWS = 500, 8000
_MOST_GRADIENTS = 150_000  # after which a default run is not lengthened
_RHAT, _ESS = 1.015, 450  # a little beyond what a user is promised
_DIVERGENT = 0.005


class Bayes(AbstractEstimator[BayesResult]):
    """Sample the posterior with NUTS, from its mode and curvature.

    Args:
        priors: by parameter name, over the family's defaults; see `tsjax.priors`.
        draws: in each chain. By default 500, and more while R-hat or the effective sizes fall
            short.
        starts: for the search for the mode. By default the family's number.
        acceptance: what the step size is tuned for. Raise it if the sampler diverges.
        max_depth: a trajectory has at most `2**max_depth` steps.
        filter: by default the model's usual one. It must be differentiable.
        checkpoint: a file that the chains are saved in as they go, and resumed from.
    """

    _: dataclasses.KW_ONLY
    priors: Mapping[str, AbstractPrior] = eqx.field(default_factory=dict)
    chains: int = 4
    draws: int | None = None
    warmup: int = 300
    starts: int | None = None
    acceptance: float = 0.85
    max_depth: int = 8
    filter: AbstractFilter | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __check_init__(self) -> None:
        require_count("chains", self.chains, 1)
        require_count("draws", _FIRST_DRAWS if self.draws is None else self.draws, 10)
        require_count("warmup", self.warmup, 20)
        require_count("starts", 1 if self.starts is None else self.starts, 1)
        require_count("max_depth", self.max_depth, 1, 15)
        if not 0 < self.acceptance < 1:
            raise InputError(f"acceptance must lie between 0 and 1, not {self.acceptance}.")

    def estimate(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> BayesResult:
        prior = Prior(space, panel, self.priors)
        mode = find_mode(prior, self.filter, guesses, self.starts, progress)
        kernel = NUTS(*mode[:3], np.asarray(self.warmup), self.acceptance, self.max_depth)
        starts = [mode.scatter(rng) for _ in range(self.chains)]

        def finish(records: dict[str, np.ndarray]) -> BayesResult:
            fields = bayes_fields(mode.posterior, self.priors, records.pop("x"), records)
            doubts = (*about_trajectories(records), *cautions.lone_optimum(mode.optima))
            return BayesResult(**fields | {"warnings": fields["warnings"] + doubts})

        key = jr.key(rng.integers(2**63))
        return sample_enough(
            kernel, starts, key, finish, self.warmup, self.draws, self.checkpoint, progress
        )


def sample_enough(
    kernel: AbstractKernel,
    starts: Sequence[PyTree],
    key: PRNGKeyArray,
    finish: Callable[[dict[str, np.ndarray]], BayesResult],
    warmup: int,
    draws: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: Progress,
) -> BayesResult:
    """Run the chains. Unless `draws` is given, double them until the diagnostics are good."""
    with contextlib.ExitStack() as stack:
        if draws is None and checkpoint is None:
            checkpoint = Path(stack.enter_context(tempfile.TemporaryDirectory()), "chains.npz")
        length = draws or _FIRST_DRAWS
        while True:
            progress("Compiling the sampler" if length <= _FIRST_DRAWS else "Drawing more")
            records = sample(
                kernel, starts, key, warmup=warmup, draws=length, checkpoint=checkpoint,
                progress=progress,
            ).records  # fmt: skip
            progress("Summarising the draws")
            result = finish(records)
            good = result.table["rhat"].max() <= _RHAT and result.table["ess"].min() >= _ESS
            costly = 2 * records["n_steps"].sum() > _MOST_GRADIENTS
            if draws or good or costly or length >= _MOST_DRAWS:
                return result
            length *= 2


def about_trajectories(records: Mapping[str, np.ndarray]) -> list[str]:
    diverging = records["diverging"]
    if diverging.mean() <= _DIVERGENT:
        return []
    return [
        f"{diverging.sum()} of {diverging.size} trajectories diverged, so a narrow part of the "
        "posterior may be under-sampled. Raise `acceptance`, or use a tighter prior."
    ]
