"""Quasi-Bayesian inference from moments."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax.data import Panel
from tsjax.errors import InputError, require_choice, require_count
from tsjax.estimators import cautions, quasi_priors
from tsjax.estimators.base import Progress
from tsjax.estimators.conditions import MomentDistance
from tsjax.estimators.moment_search import AbstractMomentEstimator, Search
from tsjax.estimators.posterior import posterior_fields, representative
from tsjax.estimators.quasi_bayes_result import QuasiBayesResult, about_draws
from tsjax.families import AbstractFamily
from tsjax.families.space import ParameterSpace, Point
from tsjax.inference.box_walks import AdaptiveWalk, BlockWalk, Boxed
from tsjax.inference.chains import AbstractKernel, run_chains
from tsjax.inference.jumps import Jump

Sampler = Literal["adaptive", "blocks"]

_SHARPEST = 1e14  # beyond this, rounding could leave the proposal with no Cholesky factor


class QuasiLikelihood(eqx.Module):
    """The log of `exp(-T h' W h / 2)`, cut to the paper's band if there is one."""

    distance: MomentDistance
    band: quasi_priors.Band | None = None

    def __call__(self, x: Point) -> Float[Array, ""]:
        allowed = True if self.band is None else self.band.holds(jnp.asarray(x))
        return jnp.where(allowed, -self.distance.value(x), -jnp.inf)


class QuasiBayes(AbstractMomentEstimator[QuasiBayesResult]):
    """Sample GMM's criterion as if it were a likelihood, with a uniform prior on a box.

    See Chernozhukov and Hong, "An MCMC Approach to Classical Estimation". The chains start around
    the minimum that `GMM` finds, and every setting of `GMM` applies.

    Args:
        sampler: an "adaptive" walk in all parameters at once, or the paper's in five "blocks".
        box: "bounds" takes the family's, so `family.bound` sets the prior, and closes their open
            sides around the minimum. "paper" adds those of the paper, for rates in percent.
        jump: if given, the prior probability that `theta_p = theta_q`. The chains then jump
            between that model and the one where they differ.
        chains, warmup, draws, thin: each chain keeps every `thin`-th iteration after `warmup`,
            until it has `draws`.
        checkpoint: a file that the chains are saved in as they run, and resume from.
    """

    _: dataclasses.KW_ONLY
    sampler: Sampler = "adaptive"
    box: Literal["bounds", "paper"] = "bounds"
    jump: float | None = None
    chains: int = 4
    warmup: int = 20_000
    draws: int = 3_000
    thin: int = 10
    checkpoint: str | os.PathLike[str] | None = None

    def __check_init__(self) -> None:
        require_choice("sampler", self.sampler, get_args(Sampler))
        require_choice("box", self.box, ("bounds", "paper"))
        for name, least in (("chains", 1), ("warmup", 0), ("draws", 10), ("thin", 1)):
            require_count(name, getattr(self, name), least)
        if self.jump is not None and not (isinstance(self.jump, float) and 0 < self.jump < 1):
            raise InputError(f"jump must be a probability such as 0.5, not {self.jump!r}.")

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The procedure of Hlouskova and Sögner, for `SummedFamily(3, 1)` and rates in percent."""
        choices = {"moments": "paper", "weight": "paper", "sampler": "blocks", "box": "paper"}
        lengths = {"starts": 1, "chains": 1, "warmup": 5_000, "draws": 15_000, "thin": 1}
        return cls(**choices | lengths | {"jump": 0.9} | changes)  # type: ignore[arg-type]

    def prepare(self, family: AbstractFamily) -> AbstractFamily:
        family = quasi_priors.in_papers_box(family) if self.box == "paper" else family
        return family if self.jump is None else quasi_priors.with_free_means(family)

    async def solve(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> QuasiBayesResult:
        if self.jump is not None:  # refuse before the search
            quasi_priors.equal_means(space, next(guesses))
        search = await self.search(space, panel, guesses, rng, progress)
        progress("Compiling the sampler")
        kernel, target, starts = self.chains_from(search, space, panel, rng)
        lengths = {"warmup": self.warmup, "draws": self.draws, "thin": self.thin}
        key = jr.key(rng.integers(2**63))
        records, _ = await run_chains(
            kernel, starts, key, **lengths, checkpoint=self.checkpoint, progress=progress
        )

        progress("Summarising the draws")
        xs, tied = records.pop("x"), records["tied"]
        # Densities in the two models have different dimensions, so only the likelier's compare.
        mostly = np.array(tied.mean() > 0.5)
        point, doubts = representative(
            xs[tied == mostly][None],
            records["lp"][tied == mostly][None],
            lambda x: _log_density(target, x, mostly),
        )
        fields = posterior_fields(space, panel, xs, point, records)
        box = pd.DataFrame({"lower": target.lower, "upper": target.upper}, space.free)
        fields["warnings"] += (
            *doubts,
            *search.doubts,
            *about_draws(space, xs, box, None if self.jump is None else tied, self.weight),
            *cautions.about_model(
                fields["model"], fields["smoothed"], panel, fields["factor_names"]
            ),
        )
        return QuasiBayesResult(
            **fields, **search.fields(self.weight), sampler=self.sampler, box=box, jump=self.jump
        )

    def chains_from(
        self, search: Search, space: ParameterSpace, panel: Panel, rng: np.random.Generator
    ) -> tuple[AbstractKernel, Boxed, list[np.ndarray]]:
        """The kernel, its target and each chain's start."""
        x, band = search.x, None
        if self.box == "paper":
            band = quasi_priors.Band.around(panel, space, x)
            x = _moved_into(band, space, x)
        lower, upper = quasi_priors.close_box(space, x)
        # The criterion's curvature, plus that of a normal law as wide as the box.
        width = np.outer(upper - lower, upper - lower) / 12
        sharpness, axes = np.linalg.eigh(np.nan_to_num(search.curvature) * width)
        cov = axes / (1 + np.clip(sharpness, 0, _SHARPEST)) @ axes.T * width
        cov, jump = (cov + cov.T) / 2, None
        if self.jump is not None:
            jump = Jump(*quasi_priors.equal_means(space, x), x, cov, self.jump)

        target = Boxed(QuasiLikelihood(search.distance, band), lower, upper, jump)
        starts = [_dispersed(target, x, cov, rng) for _ in range(self.chains)]
        if self.sampler == "blocks":
            return BlockWalk(target, quasi_priors.blocks(space), space.scale / 1e3), target, starts
        return AdaptiveWalk(target, cov, np.array(self.warmup)), target, starts


def _moved_into(band: quasi_priors.Band, space: ParameterSpace, x: np.ndarray) -> np.ndarray:
    level, margin = band.weights @ x, (band.upper - band.lower) / 100
    shift = np.clip(level, band.lower + margin, band.upper - margin) - level
    return x + shift * (np.array(space.free) == "delta0")


def _dispersed(
    target: Boxed, x: np.ndarray, cov: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw from twice the normal approximation, drawn in until the posterior reaches it."""
    step, free = 2 * np.linalg.cholesky(cov) @ rng.normal(size=len(x)), np.array(False)
    floor = float(_log_density(target, x, free)) - 4 * len(x)
    for shrunk in 0.7 ** np.arange(60):
        start = np.clip(x + shrunk * step, target.lower, target.upper)
        if float(_log_density(target, start, free)) > floor:
            return start
    raise InputError("The prior rules out the minimum of the criterion. Widen its bounds.")


@eqx.filter_jit
def _log_density(target: Boxed, x: Point, tied: np.ndarray) -> Float[Array, ""]:
    return target(jnp.asarray(x), tied)
