"""What the likelihood's shape at an estimate says: covariances, convergence and identification."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsjax._numerics.staging import each, while_loop, xp
from tsjax.statistics.long_run import bartlett_lags, cosine_cov, empty_last, long_run_cov

_Vector = Float[np.ndarray, " free"]

Covariance = Literal["ewc", "sandwich", "hessian", "hac"]

NEGLIGIBLE_GAIN = 1e-3

_STEPS = 5e-4, 1e-4  # of the differences, in standard errors
_BENT = 1e-4  # about the relative error of a difference, beyond which the shorter step is taken
_LAST_STEP = 0.01  # the longest Newton step that is taken on trust, in standard errors
_FLAT = 1e-3  # a direction is flat if its scale is below this many standard errors
_SADDLE = -0.05  # curvature, relative to the scores' outer product, that rounding cannot explain


class Uncertainty(NamedTuple):
    """For some functions of the parameters. Covariances are NaN if unidentified or on a bound."""

    covariances: dict[Covariance, Float[np.ndarray, "n n"]]
    unidentified: Bool[np.ndarray, " n"]


class Curvature(NamedTuple):
    """A quadratic model of a negative log-likelihood, along the eigenvectors of its Hessian.

    Parameters on a bound are held there. Directions that move no date's likelihood, such as a
    rotation of interchangeable factors, are set aside in `flat`. Shapes do not depend on how many
    there are of each: `flat` and `axes` are padded with columns of zeros.
    """

    on_bound: Bool[np.ndarray, " free"]
    flat: Float[np.ndarray, "free free"]
    axes: Float[np.ndarray, "free axes"]
    second: Float[np.ndarray, " axes"]  # the second derivative along each axis
    first: Float[np.ndarray, " axes"]
    scores: Float[np.ndarray, "dates axes"]
    rank: Int[np.ndarray, ""]  # how many of the axes are not padding

    @property
    def gain(self) -> Float[np.ndarray, ""]:
        """How much a Newton step would still raise the log-likelihood; NaN if unknown."""
        return xp.sum(self.first**2 / self._floored) / 2

    @property
    def is_saddle(self) -> Bool[np.ndarray, ""]:
        return xp.any(self.second < _SADDLE)

    @property
    def inverse(self) -> Float[np.ndarray, "free free"]:
        """Of the Hessian, along the axes."""
        return self.axes / self._floored @ self.axes.T

    @property
    def _floored(self) -> np.ndarray:
        return xp.maximum(xp.abs(self.second), _FLAT**2)

    @property
    def _cosine_cov(self) -> Float[np.ndarray, "axes axes"]:
        """Of the scores' sum, taken with each axis turned as near as can be to one parameter.

        So they stay uncorrelated, and the persistent ones part from the rest. None is taken to
        vary less than the curvature implies, as it often seems to in a weak direction.
        """
        moves = xp.nan_to_num(self.axes / self._floored)
        lengths = xp.linalg.norm(moves, axis=1, keepdims=True)
        moves = moves / xp.where(lengths > 0, lengths, 1.0)
        left, _, right = xp.linalg.svd(moves, full_matrices=False)
        turn = left @ right
        scores = self.scores @ turn.T
        seen, implied = xp.sum(scores**2, axis=0), turn**2 @ xp.nan_to_num(self._floored)
        return turn.T @ cosine_cov(scores * (seen > _FLAT**4), xp.minimum(implied, 4 * seen)) @ turn

    def stepped(self, x: _Vector, box: tuple) -> _Vector:
        """`x` after a last Newton step, along the axes where that is too short to go wrong.

        A search that compares values stops some 1e-4 standard errors short. This uses the gradient
        alone, and so makes an estimate as smooth in the data as it is in theory. One that stopped
        elsewhere stays there: it may be against a constraint, such as a unit root, that the box
        lacks.
        """
        step = -self.first / self._floored
        arrived = (self.gain <= NEGLIGIBLE_GAIN) & ~self.is_saddle
        step = xp.where(arrived & (self.second > 0) & (xp.abs(step) < _LAST_STEP), step, 0.0)
        return xp.clip(x + self.axes @ step, *box[:2])

    def unsettled(self) -> _Vector:
        """How far each parameter would still move, in standard errors."""
        step = xp.where(self.second < _SADDLE, 1.0, -self.first / self._floored)
        se = xp.sqrt(xp.diag(self.inverse))
        return xp.abs(self.axes @ step) / xp.where(se > 0, se, np.inf)

    def uncertainty(self, jacobian: Float[np.ndarray, "n free"], dated: bool = True) -> Uncertainty:
        """The delta method, for functions with this Jacobian.

        Scores that are not `dated` are the root of a long-run covariance, and give only "hac".
        """
        slopes = jacobian @ self.axes
        moves = slopes / self._floored
        influence, hessian = self.scores @ moves.T, moves @ slopes.T
        unidentified = xp.sum((jacobian @ self.flat / _FLAT) ** 2, axis=1) > xp.diag(hessian)
        held = (xp.diag(hessian) == 0) & xp.any((jacobian != 0) & self.on_bound, axis=1)
        unknown = unidentified | held
        blank = xp.where(unknown | unknown[:, None], np.nan, 0.0)
        sandwich = influence.T @ influence + blank
        if not dated:
            return Uncertainty({"hac": sandwich}, unidentified)
        used = self.scores.any(axis=1)
        lags = bartlett_lags(empty_last(self.scores, used), used.sum())
        covariances: dict[Covariance, np.ndarray] = {
            "ewc": moves @ self._cosine_cov @ moves.T + blank,
            "sandwich": sandwich,
            "hessian": hessian + blank,
            "hac": long_run_cov(empty_last(influence, used), lags) + blank,
        }
        return Uncertainty(covariances, unidentified)


def measure_curvature(
    x: _Vector,
    box: tuple,
    scores: Float[np.ndarray, "dates free"],
    gradient: Callable[[_Vector], _Vector],
) -> Curvature:
    """Take central differences of the exact gradient, along directions that the scores whiten.

    That is as accurate as the gradient allows however ill conditioned the parameters are, and
    saves compiling second derivatives.
    """
    lower, upper, scale = box
    usable = xp.isfinite(scores).all()
    scores = xp.where(usable, scores, 0.0)

    directions, *_ = _whitening(scores, scale, np.zeros(len(x), bool))
    reach = 2 * _STEPS[-1] * xp.linalg.norm(directions, axis=1)
    on_bound = xp.minimum(x - lower, upper - x) <= reach
    directions, is_axis, is_flat = _whitening(scores, scale, on_bound)
    flat, directions = directions * is_flat, directions * is_axis

    slope, hessian = _differences(gradient, x, directions, xp.diag(~is_axis))
    usable &= xp.isfinite(hessian).all()
    second, turn = xp.linalg.eigh(xp.where(usable, hessian + hessian.T, 0.0) / 2)
    axes = xp.where(usable, directions @ turn, xp.diag(scale * ~on_bound))
    second, rank = xp.where(usable, second, np.nan), xp.where(usable, is_axis, ~on_bound).sum()
    return Curvature(on_bound, flat * usable, axes, second, slope @ axes, scores @ axes, rank)


def _differences(
    gradient: Callable[[_Vector], _Vector], x: _Vector, directions: np.ndarray, padding: np.ndarray
) -> tuple[_Vector, Float[np.ndarray, "free free"]]:
    """The gradient, and the Hessian along the directions.

    The longer step keeps rounding errors under 1e-9. On a sharply curved ridge it errs by percents,
    as the square of the gap between the two one-sided differences, and near a wall it may fail.
    """

    def attempt(state: tuple) -> tuple:
        step = xp.asarray(_STEPS)[state[0]]
        steps = step * directions.T
        slopes = each(gradient, xp.vstack([x, x + steps, x - steps]), threads=True)
        ahead, behind = (slopes[1:] - slopes[0]).reshape(2, *steps.shape) @ directions / (2 * step)
        hessian = ahead - behind + padding
        sizes = xp.abs(xp.diag(hessian)) + _FLAT**2
        bend = xp.sum((ahead + behind) ** 2 / xp.outer(sizes, sizes))
        return state[0] + 1, bend < _BENT, slopes[0], hessian

    first = xp.zeros((), int), xp.zeros((), bool), xp.zeros(len(x)), xp.zeros(padding.shape)
    return while_loop(lambda state: (state[0] < len(_STEPS)) & ~state[1], attempt, first)[2:]


def _whitening(scores: np.ndarray, scale: _Vector, held: np.ndarray) -> tuple[np.ndarray, ...]:
    """Uncorrelated directions one standard error long, or one `scale` if that is less.

    Also which of them the scores measure, and which they do not; the rest are the `held` ones. The
    scores are decomposed directly, since their outer product would square the condition number.
    """
    scale = scale * ~held
    padded = xp.vstack([scores * scale, xp.diag(held)])  # which keeps the held apart from the flat
    _, information, turn = xp.linalg.svd(padded, full_matrices=False)
    moving, seen = turn**2 @ (1.0 * held) < 0.5, information >= _FLAT
    return scale[:, None] * turn.T / xp.hypot(information, 1), moving & seen, moving & ~seen
