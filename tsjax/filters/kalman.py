"""The Kalman filter and smoother for affine models."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsjax._numerics.autodiff import as_floats
from tsjax._numerics.linalg import congruence, matmul, matvec, outer, symmetric_inverse
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.filters.base import AbstractFilter, States
from tsjax.models import AbstractModel, Affine
from tsjax.models.boundary import Boundary, find_boundary
from tsjax.models.dynamics import Transition
from tsjax.models.panels import noise_by_maturity


class KalmanFilter(AbstractFilter):
    """The Kalman filter with exact transition moments, from the stationary distribution.

    It gives the exact likelihood of a Gaussian model. With square-root factors it gives a
    quasi-likelihood: the transition is taken as normal, with its moments evaluated at the
    filtered factors, moved inside the state space.
    """

    def log_densities(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " dates"]:
        return _log_densities(_affine(model), panel, as_floats(noise_sd))

    def log_likelihood(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, ""]:
        if _affine(model).structure == "gaussian":
            return jnp.sum(self.log_densities(model, panel, noise_sd))
        system, valid = _System.of(_affine(model), panel, as_floats(noise_sd))
        return jnp.where(valid, _total(system), jnp.nan)

    def states(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> tuple[States, States]:
        return _states(_affine(model), panel, as_floats(noise_sd))


def _affine(model: AbstractModel) -> Affine:
    if not isinstance(model, Affine):
        raise InputError(
            f"The Kalman filter needs an Affine model, not {type(model).__name__}. "
            "Pass a filter that suits it."
        )
    return model


@eqx.filter_jit
def _log_densities(model: Affine, panel: Panel, noise_sd: Array) -> Float[Array, " dates"]:
    return _filter(model, panel, noise_sd)[0]


@eqx.filter_jit
def _states(model: Affine, panel: Panel, noise_sd: Array) -> tuple[States, States]:
    _, filtered = _filter(model, panel, noise_sd)
    return filtered, _smooth(model.p.transition(panel.dt), find_boundary(model.p), filtered)


class _Covariances(NamedTuple):
    """The part of one date's update that does not depend on the yields' values."""

    precision: Float[Array, "d d"]  # of the predicted factors
    filtered: Float[Array, "d d"]
    constant: Float[Array, ""]  # log det(2 pi F), for F the covariance of the predicted yields


class _Measurement(NamedTuple):
    """Yields are `intercept + slopes @ x` plus independent noise.

    Updates are in information form, so only d x d matrices are inverted however many maturities
    there are, and a missing yield is just one with no weight.
    """

    intercept: Float[Array, " maturities"]
    slopes: Float[Array, "maturities d"]
    weights: Float[Array, " maturities"]  # one over the noise's variance
    weighted: Float[Array, "d maturities"]
    constants: Float[Array, " maturities"]

    @classmethod
    def of(cls, intercept: Array, slopes: Array, sd: Array) -> "_Measurement":
        constants = jnp.log(2 * jnp.pi) + 2 * jnp.log(sd)
        return cls(intercept, slopes, sd**-2, slopes.T * sd**-2, constants)

    def covariances(self, predicted: Float[Array, "d d"], y: Array) -> _Covariances:
        seen = ~jnp.isnan(y)
        precision, volume = symmetric_inverse(predicted)
        information = matmul(jnp.where(seen, self.weighted, 0.0), self.slopes)
        filtered, sharpness = symmetric_inverse(precision + information)
        constant = jnp.log(volume * sharpness) + jnp.sum(jnp.where(seen, self.constants, 0.0))
        return _Covariances(precision, filtered, constant)

    def update(self, mean: Array, y: Array, known: _Covariances) -> tuple[Array, States]:
        """The log density of `y`, and the factors given it."""
        seen = ~jnp.isnan(y)
        error = jnp.where(seen, y - self.intercept - matvec(self.slopes, mean), 0.0)
        change = matvec(known.filtered, matvec(self.weighted, error))
        # error' F^-1 error is the least value of misfit plus distance from the prediction. Adding
        # these two positive terms avoids the cancellation that tiny noise would otherwise cause.
        misfit = self.weights * jnp.where(seen, error - matvec(self.slopes, change), 0.0) ** 2
        distance = known.precision * outer(change, change)
        density = -0.5 * (known.constant + jnp.sum(misfit) + jnp.sum(distance))
        return density, States(mean + change, known.filtered)


class _System(NamedTuple):
    """Every array that the filter reads."""

    intercept: Float[Array, " maturities"]
    slopes: Float[Array, "maturities d"]
    sd: Float[Array, " maturities"]
    transition: Transition
    boundary: Boundary | None
    start: States
    yields: Float[Array, "dates maturities"]

    @classmethod
    def of(cls, model: Affine, panel: Panel, noise_sd: Array) -> tuple["_System", Array]:
        """Also whether the model is admissible and stationary."""
        sd = noise_by_maturity(noise_sd, len(panel.maturities))
        mean, cov, stationary = model.p.stationary()
        intercept, slopes = model.loadings(panel.maturities)
        transition, boundary = model.p.transition(panel.dt), find_boundary(model.p)
        system = cls(intercept, slopes, sd, transition, boundary, States(mean, cov), panel.yields)
        return system, model.is_admissible() & stationary


class _Update(NamedTuple):
    """What the backward pass needs of one date."""

    state: States
    precision: Float[Array, "d d"]  # of the predicted factors
    change: Float[Array, " d"]  # in their mean


def _filter(model: Affine, panel: Panel, noise_sd: Array) -> tuple[Float[Array, " dates"], States]:
    system, valid = _System.of(model, panel, noise_sd)
    if system.boundary is None:
        measurement = _Measurement.of(*system[:3])
        densities, states = _gaussian_scan(measurement, system.transition, *system[-2:])
    else:
        densities, (states, _, _) = _square_root_scan(system)
    return jnp.where(valid, densities, jnp.nan), states


def _square_root_scan(system: _System) -> tuple[Float[Array, " dates"], _Update]:
    measurement = _Measurement.of(*system[:3])

    def step(prior: States, y: Array) -> tuple[States, tuple[Array, _Update]]:
        known = measurement.covariances(prior.cov, y)
        density, state = measurement.update(prior.mean, y, known)
        update = _Update(state, known.precision, state.mean - prior.mean)
        return predict(system.transition, system.boundary, state), (density, update)

    return jax.lax.scan(step, system.start, system.yields)[1]


@jax.custom_vjp
def _total(system: _System) -> Float[Array, ""]:
    return jnp.sum(_square_root_scan(system)[0])


def _total_forward(system: _System) -> tuple[Array, tuple[_System, _Update]]:
    densities, updates = _square_root_scan(system)
    return jnp.sum(densities), (system, updates)


def _total_backward(saved: tuple[_System, _Update], weight: Array) -> tuple[_System]:
    """The adjoint, in the form of a smoother. It stores a tenth of what autodiff would."""
    (intercept, slopes, sd, transition, boundary, start, yields), updates = saved
    assert boundary is not None
    is_wall, walls = boundary.is_wall, boundary[1:]

    def step(carry: tuple, data: tuple[_Update, Array]) -> tuple[tuple, Array]:
        # `later` holds the derivatives in the next date's predicted mean and covariance.
        (later, sums), (((mean, cov), precision, change), y) = carry, data

        def inside(walls: tuple, mean: Array, cov: Array) -> Array:
            return Boundary(is_wall, *walls).move_inside(mean, cov)

        x, back = jax.vjp(inside, walls, mean, cov)
        carried = matmul(later.cov, transition.mean1)
        d_mean1 = outer(later.mean, x) + 2 * matmul(carried, cov)
        d_transition = Transition(later.mean, d_mean1, later.cov, later.cov[..., None] * x)
        through_cov = jnp.sum(later.cov[..., None] * transition.cov1, axis=(0, 1))
        d_walls, d_mean, d_cov = back(matvec(transition.mean1.T, later.mean) + through_cov)
        d_cov = (d_cov + d_cov.T) / 2 + matmul(transition.mean1.T, carried)

        # Back through the update, with this date's density added.
        pull = matvec(cov, d_mean)
        spread = cov + 2 * congruence(cov, d_cov)
        score, passed = matvec(precision, change), matvec(precision, pull)
        curvature = congruence(precision, spread) - precision
        curvature += outer(score, score + passed) + outer(passed, score)

        seen = ~jnp.isnan(y)
        weights = jnp.where(seen, sd**-2, 0.0)
        error = jnp.where(seen, y - intercept - matvec(slopes, mean), 0.0)
        moved, blur = matvec(slopes, pull), matmul(slopes, spread)
        d_intercept = weights * (error - moved)
        d_slopes = outer(d_intercept, mean) + weights[:, None] * (outer(error, pull) - blur)
        d_sd = weights * (error * (error - 2 * moved) + jnp.sum(blur * slopes, axis=1)) - seen
        sums = jax.tree.map(jnp.add, sums, (d_intercept, d_slopes, d_sd, d_transition, d_walls))
        return (States(score + passed, curvature / 2), sums), -d_intercept

    zeros = jax.tree.map(jnp.zeros_like, (start, (intercept, slopes, sd, transition, walls)))
    found = jax.lax.scan(step, zeros, (updates, yields), reverse=True)
    (d_start, (d_intercept, d_slopes, d_sd, d_transition, d_walls)), d_yields = jax.tree.map(
        lambda a: weight * a, found
    )
    d_boundary = Boundary(None, *d_walls)  # type: ignore[arg-type]
    return (_System(d_intercept, d_slopes, d_sd / sd, d_transition, d_boundary, d_start, d_yields),)


_total.defvjp(_total_forward, _total_backward)


def _gaussian_scan(
    measurement: _Measurement,
    transition: Transition,
    start: States,
    yields: Float[Array, "dates maturities"],
) -> tuple[Float[Array, " dates"], States]:
    """Gaussian covariances soon stop changing. Reuse them until the pattern of gaps changes."""
    rounding = 500 * jnp.finfo(yields.dtype).eps
    # Recomputing a step in the backward pass is cheaper than storing what it computed.
    recomputed = functools.partial(jax.checkpoint, prevent_cse=False)

    @recomputed
    def refresh(cov: Array, y: Array) -> tuple[Array, _Covariances, Array]:
        known = measurement.covariances(cov, y)
        after = congruence(transition.mean1, known.filtered) + transition.cov0
        size = outer(jnp.diag(cov), jnp.diag(cov))
        return after, known, jnp.all((after - cov) ** 2 <= rounding**2 * size)

    @recomputed
    def step(carry: tuple, data: tuple[Array, Array]) -> tuple[tuple, tuple[Array, States]]:
        (mean, cov, known, steady), (y, same_gaps) = carry, data
        cov, known, steady = jax.lax.cond(
            steady & same_gaps, lambda: (cov, known, steady), lambda: refresh(cov, y)
        )
        density, state = measurement.update(mean, y, known)
        return (transition.mean(state.mean), cov, known, steady), (density, state)

    gaps = jnp.isnan(yields)
    same_gaps = jnp.all(gaps == jnp.roll(gaps, 1, axis=0), axis=1)
    unused = _Covariances(start.cov, start.cov, jnp.zeros(()))
    return jax.lax.scan(step, (*start, unused, jnp.array(False)), (yields, same_gaps))[1]


def predict(transition: Transition, boundary: Boundary | None, state: States) -> States:
    inside = state.mean if boundary is None else boundary.move_inside(*state)
    cov = congruence(transition.mean1, state.cov) + transition.cov(inside)
    return States(transition.mean(inside), cov)


def _smooth(transition: Transition, boundary: Boundary | None, filtered: States) -> States:
    """The backward recursion of Rauch, Tung and Striebel."""

    def step(later: States, state: States) -> tuple[States, States]:
        predicted = predict(transition, boundary, state)
        precision, _ = symmetric_inverse(predicted.cov)
        gain = matmul(matmul(state.cov, transition.mean1.T), precision)
        smoothed = States(
            state.mean + matvec(gain, later.mean - predicted.mean),
            state.cov + congruence(gain, later.cov - predicted.cov),
        )
        return smoothed, smoothed

    # Starting from the prediction past the last date leaves that date's estimate as it is.
    beyond = predict(transition, boundary, States(filtered.mean[-1], filtered.cov[-1]))
    return jax.lax.scan(step, beyond, filtered, reverse=True)[1]
