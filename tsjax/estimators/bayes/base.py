"""What the samplers of a likelihood's posterior share."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._numerics.spectrum import eigenvalues
from tsjax._numerics.staging import compiled, xp
from tsjax.data import Panel
from tsjax.estimators.base import AbstractEstimator, Plan, ResultT, Task, plan_of_search
from tsjax.estimators.bayes.mode import log_density_at
from tsjax.estimators.estimate import Estimate
from tsjax.estimators.filtering import no_likelihood
from tsjax.estimators.modes import Modes
from tsjax.estimators.sampled import (
    constrained,
    in_batches,
    posterior_fields,
    representative,
    sample_estimate,
)
from tsjax.families import AbstractFamily
from tsjax.families.space import ParameterSpace
from tsjax.filters import AbstractFilter
from tsjax.mcmc.log_posterior import LogPosterior
from tsjax.priors import AbstractPrior
from tsjax.priors.prior import Prior
from tsjax.priors.sensitivity import about_cutoff
from tsjax.results import cautions
from tsjax.results.persistence import about_errors, traits_of

LEAST_WARMUP, FIRST_DRAWS = 20, 500

_IMPROPER = (
    "The prior is improper. With a flat prior on a mean and no cut-off on the roots, the "
    "posterior is improper too, whatever the diagnostics say."
)


class AbstractBayesian(AbstractEstimator[ResultT]):
    """Its plan's `own` is the prior, whose defaults have the scales of the template."""

    samples: ClassVar[bool] = True

    priors: eqx.AbstractVar[Mapping[str, AbstractPrior | str]]
    starts: eqx.AbstractVar[int | None]
    draws: eqx.AbstractVar[int | None]

    def objection(self, family: AbstractFamily) -> str | None:
        return no_likelihood(family, getattr(self, "filter", None))

    def with_fixed_shapes(self) -> Self:
        return dataclasses.replace(self, draws=self.draws or FIRST_DRAWS)

    def plan(self, space: ParameterSpace, template: Panel) -> Plan:
        if filter := getattr(self, "filter", None):
            filter.check(template)
        return plan_of_search(space, self.starts, Prior(space, template, self.priors))

    def objective(self, task: Task) -> Any:
        prior, filter = task.plan.own, getattr(self, "filter", None)
        smooth = None if filter and filter.draws_particles else filter
        return _NegativeLogPosterior(LogPosterior(prior.given(task.panel), smooth)), prior

    def _fields(
        self, plan: Plan, estimate: Estimate, panel: Panel, filter: AbstractFilter | None
    ) -> dict[str, Any]:
        """Every field of `BayesResult`."""
        prior, model = plan.own, estimate.model
        fields = posterior_fields(plan, estimate, panel, filter)
        doubts, roots = [_IMPROPER] * (not prior.proper), fields["sample_stats"].get("slowest_root")
        if roots is not None and (cutoff := prior.cutoff()):
            doubts += about_cutoff(cutoff, panel.to_frame(), float(panel.dt), roots)
        doubts += about_errors(traits_of(model, fields["smoothed"].mean, panel), estimate.noise)
        doubts += cautions.about_factors(model, fields["smoothed"], panel, fields["factor_names"])
        doubts += cautions.lone_optimum(estimate.details.modes.values)
        doubts += filter.cautions(model, panel) if filter else []
        same = np.array_equal(prior.panel.yields, panel.yields, equal_nan=True)
        return fields | {
            "warnings": (*fields["warnings"], *doubts),
            "priors": dict(self.priors),
            "prior_text": prior.describe(),
            "point": estimate.details.point.x,
            "template": None if same else prior.panel,
        }


class _NegativeLogPosterior(eqx.Module):
    posterior: LogPosterior
    width: ClassVar[int] = 1

    def value(self, x: Array) -> Array:
        return -self.posterior.log_likelihood(x) - self.posterior.prior.log_density(x)


def posterior_estimate(
    plan: Plan,
    posterior: LogPosterior,
    records: Mapping[str, Any],
    modes: Modes,
    own: Any = None,
    *,
    kept: Any = None,
    key: PRNGKeyArray | None = None,
) -> Estimate:
    """From the chains' records, whose "x" are draws of the coordinates `u`.

    Args:
        records: have "loglik" or, to work that out from, "lp": the log density of `u`.
        kept: as for `sample_estimate`.
        key: for a filter that draws random numbers.
    """
    stats = dict(records)
    us = stats.pop("x")
    flat = us.reshape(-1, us.shape[-1])
    # The mean in the sampler's coordinates rides along: it stays on a ridge that is curved in x.
    xs, log_jacobians = constrained(posterior.coordinates, xp.vstack([flat, flat.mean(axis=0)]))
    xs, found = _relabelled(posterior.prior, xs)
    central, xs = xs[-1], xs[:-1].reshape(us.shape)
    stats |= {name: a[:-1].reshape(us.shape[:2]) for name, a in found.items()}
    if "loglik" not in stats:
        stats["loglik"] = stats["lp"] - stats["logprior"] - log_jacobians[:-1].reshape(us.shape[:2])
    densities = stats["loglik"] + stats["logprior"]
    point = representative(xs, densities, lambda x: log_density_at(posterior, x, key), central)
    # The search knew nothing of the joint priors, which may rule a rival out.
    allowed = xp.isfinite(in_batches(_described, posterior.prior, modes.rivals)["logprior"])
    return sample_estimate(plan, xs, point, stats, modes.only(allowed), own=own, kept=kept)


def _relabelled(prior: Prior, xs: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws in the family's conventional form, unless the prior tells the forms apart."""
    space, found = prior.space, in_batches(_described, prior, xs)
    if not (space.relabels and space.family.relabels_draws):
        return xs, found
    moved = space.relabel_each(xs)
    after = in_batches(_described, prior, moved)
    return xp.where(xp.allclose(found["logprior"], after["logprior"], 0, 1e-8), moved, xs), found


@compiled
def _described(prior: Prior, xs: Float[Array, "draws free"]) -> dict[str, Array]:
    def describe(x: Array) -> dict[str, Array]:
        affine, found = prior.space.build(x)[0].affine_dynamics, {"logprior": prior.log_density(x)}
        if affine is not None:
            found["slowest_root"] = jnp.min(eigenvalues(affine.kappa_p).real)
        return found

    return jax.lax.map(describe, xs)
