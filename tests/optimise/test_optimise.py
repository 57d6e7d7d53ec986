import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from tsjax.optimise.bfgs import Box
from tsjax.optimise.minimise import AbstractCriterion, Stopping, minimise
from tsjax.optimise.multistart import Starts, multistart, search
from tsjax.statistics.curvature import measure_curvature

FREE = Box(np.full(6, -np.inf), np.full(6, np.inf), np.ones(6))


class Squares(AbstractCriterion):
    design: np.ndarray
    target: np.ndarray

    def value(self, x):
        return jnp.sum((self.design @ x - self.target) ** 2) / 2

    def curvature(self, x):
        return jnp.diag(jnp.sum(self.design**2, axis=0))


class Rosenbrock(AbstractCriterion):
    """Not allowed beyond a radius of three, and no help with the curvature."""

    def value(self, x):
        value = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return jnp.where(x @ x < 9, value, jnp.inf)

    def curvature(self, x):
        return jnp.zeros((6, 6))


def squares(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(20, 6)) @ (np.eye(6) + 3 * rng.normal(size=(6, 6)))
    return Squares(design * np.geomspace(1, 1e4, 6), 10 * rng.normal(size=20))


@pytest.mark.parametrize("seed", range(20))
def test_bounded_least_squares_agrees_with_scipy(seed):
    problem, box = squares(seed), Box(np.zeros(6), np.geomspace(0.5, 1e-4, 6), np.ones(6))
    expected = scipy.optimize.lsq_linear(problem.design, problem.target, box[:2], "bvls", 1e-14)
    end = minimise(problem, box.upper / 2, box)
    assert end.settled and end.value == pytest.approx(expected.cost, abs=1e-6)
    assert np.array_equal((end.x == box.lower) | (end.x == box.upper), expected.active_mask != 0)


def test_the_whole_search_vmaps_and_reports_a_start_that_is_not_allowed():
    starts = np.array([np.zeros(6), np.full(6, -0.5), np.full(6, 5.0)])
    ends = jax.jit(jax.vmap(lambda x: minimise(Rosenbrock(), x, FREE, 1e-10)))(starts)
    assert ends.settled.tolist() == [True, True, False]
    assert_allclose(ends.x[:2], 1, atol=1e-4)
    assert ends.value[2] == np.inf


def test_running_out_of_evaluations_is_not_settling():
    end = minimise(Rosenbrock(), np.zeros(6), FREE, max_evaluations=15)
    assert not end.settled and end.evaluations == 15


def test_multistart_ranks_the_optima():
    """In six dimensions Rosenbrock's function has a local minimum near (-1, 1, 1, ...)."""
    starts = [np.array([-1.0, 1, 1, 1, 1, 1]), np.zeros(6)]
    ends = multistart(Rosenbrock(), np.array(starts), FREE, Stopping(1e-10), lambda *_: None)
    assert ends.value.round(1).tolist() == [0.0, 4.0]


def test_a_start_that_is_nearly_as_good_as_the_best_is_not_dropped_on_its_way():
    class Stiff(Rosenbrock):
        def value(self, x):
            return 30 * super().value(x)

    starts = np.array([np.ones(6), np.ones(6), [-1.2, 1, -1.2, 1, -1.2, 1]])
    dropped, kept = (
        multistart(Stiff(), starts, FREE, Stopping(margin=margin), lambda *_: None)
        for margin in (0.0, 1e3)
    )
    assert not dropped.settled[2] and kept.settled.all()


def regression_curvature(design, target, x, box):
    residual = target - design @ x
    return measure_curvature(
        x, box, design * residual[:, None], lambda x: design.T @ (design @ x - target)
    )


@pytest.mark.parametrize(("bend", "wall", "rounds"), [(1, 1, 1), (300, 1, 2), (1, 3e-4, 2)])
def test_the_differences_are_shorter_only_on_a_sharp_ridge_or_near_a_wall(bend, wall, rounds):
    """The criterion is `x**2 / 2 + (y - bend * x**2) ** 2 / 2`, whose Hessian at zero is one."""

    def gradient(point):
        points.append(point)
        x, y = point
        off = y - bend * x**2 if x < wall else np.nan
        return np.array([x - 2 * bend * x * off, off])

    points, box = [], Box(np.full(2, -np.inf), np.full(2, np.inf), np.full(2, 1e3))
    found = measure_curvature(np.zeros(2), box, np.diag([1.0, 2.0]), gradient)
    assert_allclose(found.inverse, np.eye(2), atol=2e-3)
    assert len(points) == 5 * rounds


class Cornered(AbstractCriterion):
    """Least at 3, with a trap at its bound of zero."""

    def value(self, x):
        return (x[0] ** 3 / 3 - 2 * x[0] ** 2 + 3 * x[0]) - 5 * jnp.exp(-9 * (x[0] - 3) ** 2)

    def curvature(self, x):
        return jnp.full((1, 1), 50.0)


@pytest.mark.parametrize(
    ("points", "tried", "best"),
    [([2.9, 3.1] * 6, 2, 3), ([0.2] * 5 + [2.9] * 7, 8, 3), ([0.2] * 8 + [2.9] * 4, 8, 0)],
)
def test_starts_that_agree_are_believed_unless_they_end_on_a_bound(points, tried, best):
    box = Box(np.zeros(1), np.full(1, 9.0), np.ones(1))
    starts = Starts(lambda number: np.array([points[number]]), 2, 6, 12)
    ends = search(Cornered(), starts, box, Stopping(), lambda *_: None)
    assert np.isfinite(ends.value).sum() == tried and ends.x[0] == pytest.approx(best, abs=1e-3)


class Washboard(AbstractCriterion):
    """A minimum near every whole number, each one higher than that before."""

    def value(self, x):
        return x[0] - 3 * jnp.cos(2 * np.pi * x[0])

    def curvature(self, x):
        return jnp.full((1, 1), 200.0)


@pytest.mark.parametrize(
    ("first", "tried"), [([3, 3, 3, 3], 4), ([3, 3, 4, 4], 8), ([3, 3, 4, 5], 16)]
)
def test_more_starts_are_tried_the_more_optima_they_find(first, tried):
    points, box = np.r_[first, [3] * 16], Box(np.full(1, -9.0), np.full(1, 9.0), np.ones(1))
    starts = Starts(lambda number: points[number, None] + 0.05, 4, 5, 20)
    ends = search(Washboard(), starts, box, Stopping(), lambda *_: None)
    assert np.isfinite(ends.value).sum() == tried


def test_covariances_of_a_regression_are_the_classical_and_whites():
    problem = squares(0)
    design, target = problem.design, problem.target
    x = np.linalg.lstsq(design, target)[0]
    curvature = regression_curvature(design, target, x, FREE)
    bread = np.linalg.pinv(design) @ np.linalg.pinv(design).T
    meat = design.T * (target - design @ x) ** 2 @ design
    uncertainty = curvature.uncertainty(np.eye(6))
    assert_allclose(uncertainty.covariances["hessian"], bread, 1e-6)
    assert_allclose(uncertainty.covariances["sandwich"], bread @ meat @ bread, 1e-6)
    assert curvature.gain < 1e-12 and not curvature.is_saddle

    away = regression_curvature(design, target, 1.1 * x, FREE)
    assert away.gain == pytest.approx(float(problem.value(1.1 * x) - problem.value(x)), rel=1e-6)


def test_only_the_sum_of_two_collinear_coefficients_has_a_standard_error():
    problem = squares(1)
    design = problem.design[:, [0, 0, 2, 3, 4, 5]]
    x = np.linalg.lstsq(design, problem.target)[0]
    jacobian = np.vstack([np.eye(6), [1, 1, 0, 0, 0, 0]])
    uncertainty = regression_curvature(design, problem.target, x, FREE).uncertainty(jacobian)
    assert np.flatnonzero(uncertainty.unidentified).tolist() == [0, 1]
    reduced = np.linalg.inv(design[:, 1:].T @ design[:, 1:])
    assert uncertainty.covariances["hessian"][-1, -1] == pytest.approx(reduced[0, 0], rel=1e-6)


def test_a_saddle_is_recognised():
    curvature = measure_curvature(np.zeros(6), FREE, np.eye(6), lambda x: x * [1, 1, -1, 1, 1, 1])
    assert curvature.is_saddle and np.argmax(curvature.unsettled()) == 2


@pytest.mark.parametrize("other, moves", [(0.0, True), (1.0, False)])
def test_only_a_search_that_arrived_takes_a_last_newton_step(other, moves):
    """The minimum is at the origin, and the first entry is within a short step of it."""
    x, scale = np.array([0.005, other, 0, 0, 0, 0]), np.arange(1.0, 7)
    curvature = measure_curvature(x, FREE, np.diag(scale), lambda x: scale**2 * x)
    assert_allclose(curvature.stepped(x, FREE), 0 * x if moves else x, atol=1e-12)
