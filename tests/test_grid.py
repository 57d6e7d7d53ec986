"""Every family with every estimator: a pair works from the command to the report, or is refused."""

import dataclasses
import gc
import json
import re
from pathlib import Path
from typing import get_args

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax.cli import methods, models
from tsjax.data import date_grid
from tsjax.estimators.pairs import ESTIMATORS, FAMILIES
from tsjax.results.result import AbstractResult

pytestmark = pytest.mark.compile_bound

DATES, YEARS, NOISE = 120, np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10]), 5e-4
# Two where one factor would leave a part of the family's own code out.
FACTORS = dict.fromkeys(FAMILIES, 2) | dict.fromkeys(
    ["vasicek", "cir", "quadratic", "shadow", "ckls"], 1
)
# Samplers that keep as many draws share the programs that analyse them.
CHAIN = "--starts 3 --chains 1 --draws 50 --warmup"
SHORT = {
    "qml": "--starts 3",
    "gmm": "--starts 3",
    "quasi-bayes": f"{CHAIN} 300",
    "bayes": f"{CHAIN} 20",
    "augmentation": f"{CHAIN} 20",
    "pmcmc": f"{CHAIN} 20 --particles 16",
    "indirect": "--starts 3 --paths 30",
    "acm": "",
    "jsz": "",
}


def printed_grid():
    """Whether the manual says that each model and method work together."""
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text()
    lines = page.partition("## Which pairs work\n\n")[2].partition("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {(r[0], method): r[i] == "yes" for r in rows for i, method in enumerate(header) if i}


GRID = printed_grid()
WORKING = [pair for pair, works in GRID.items() if works]


def estimator_of(method):
    name, _, corrected = method.partition(" ")
    return methods.MethodChoice(name, bias_correct=bool(corrected)).estimator()


@pytest.fixture(scope="module")
def walk():
    """A panel for the pairs that never reach it."""
    yields = 0.04 + 1e-3 * np.random.default_rng(0).normal(size=(DATES, len(YEARS))).cumsum(axis=0)
    return tsjax.Panel.from_frame(
        pd.DataFrame(yields, date_grid("2000-01", DATES, "monthly"), YEARS), units="decimal"
    )


def test_the_manual_prints_the_grid_that_the_code_has():
    assert get_args(models.Name) == tuple(FAMILIES) and get_args(methods.Name) == tuple(ESTIMATORS)
    assert {
        (model, method): estimator_of(method).objection(family()) is None
        for model, family in FAMILIES.items()
        for method in (*ESTIMATORS, *(f"{name} --bias-correct" for name in ("qml", "acm", "jsz")))
    } == GRID


@pytest.mark.parametrize(("model", "method"), [pair for pair in GRID if pair not in WORKING])
def test_any_other_pair_is_refused_with_those_that_work(model, method, walk, caplog):
    with jax.log_compiles(), pytest.raises(tsjax.InputError, match="cannot fit this") as refusal:
        tsjax.fit(FAMILIES[model](), walk, estimator_of(method))
    assert "Compiling" not in caplog.text

    offers = re.findall(
        r"(?:by|can fit) ([\w, ]+) \(--(?:method|model) (.*?)\)", str(refusal.value)
    )
    estimators, families = ([re.split(", | or ", names) for names in offer] for offer in offers)
    others = [name for name in ESTIMATORS if GRID[model, name]]
    assert estimators == [[ESTIMATORS[name].__name__ for name in others], others]
    others = [name for name in FAMILIES if GRID[name, method]]
    assert families == [[FAMILIES[name].__name__ for name in others], others]


def test_a_command_and_a_backtest_refuse_in_the_same_words(walk, run, tmp_path):
    with pytest.raises(tsjax.InputError) as refusal:
        tsjax.backtest(tsjax.ShadowFamily(), walk, tsjax.GMM())
    tsjax.write_yields(walk.to_frame(), file := tmp_path / "yields.csv")
    status, _, err = run("fit", file, "--model", "shadow", "--method", "gmm")
    assert status == 2 and str(refusal.value) in " ".join(err.split())


class FlatCurve(tsjax.AbstractModel):
    """A user's model with no state space: a flat curve at a normal level with no memory."""

    level: jax.Array
    spread: jax.Array
    factors = 1

    def yields(self, x, maturities):
        return (self.level + x) * jnp.ones(len(maturities))

    def simulate(self, key, steps, dt, x0=None):
        return self.spread * jr.normal(key, (steps, 1))

    def check(self, *, stationary=False):
        pass


class FlatFamily(tsjax.AbstractFamily):
    factors = 1
    name = "flat"

    def parameters(self):
        return tuple(tsjax.Parameter(name, lower=1e-4, scale=0.05) for name in ("level", "spread"))

    def build(self, values):
        return FlatCurve(values["level"], values["spread"])

    def example(self):
        return {"level": 0.05, "spread": 0.01}

    def guesses(self, panel, rng):
        while True:
            yield {"level": rng.uniform(0.01, 0.1), "spread": rng.uniform(0.001, 0.03)}


@pytest.mark.parametrize("method", [name for name in ESTIMATORS if name != "indirect"])
def test_a_family_of_ones_own_is_judged_by_its_model(method, walk):
    with pytest.raises(tsjax.InputError, match=r"fitted by Indirect \(--method indirect\)"):
        tsjax.fit(FlatFamily(), walk, estimator_of(method))


def test_a_filter_for_affine_models_is_refused_before_the_search(walk):
    with pytest.raises(tsjax.InputError, match=r"Kalman filter needs an affine.* can fit Vasicek"):
        tsjax.fit(tsjax.CKLSFamily(), walk, tsjax.PMCMC(filter=tsjax.KalmanFilter()))


def test_an_affine_family_with_no_volatility_factor_counts_as_gaussian(walk):
    checked = tsjax.estimators.requirements.checked_space(
        tsjax.AffineFamily(2, 0), walk, tsjax.ACM()
    )
    assert checked.family.name == "2-factor Gaussian"


def two_moments(model, noise_sd, panel):
    gap = panel.yields[:, 0] - model.level
    return jnp.column_stack([gap, gap**2 - model.spread**2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsjax.FitWarning")
@pytest.mark.parametrize("method", ["gmm", "quasi-bayes"])
def test_a_moment_function_fits_a_model_with_no_state_space(method):
    chains = {"chains": 1, "warmup": 500, "draws": 500} if method == "quasi-bayes" else {}
    level = np.random.default_rng(0).normal(0.05, 0.01, DATES)
    panel = tsjax.Panel(np.repeat(level[:, None], 2, axis=1), [1.0, 5.0], 1 / 12)
    estimator = ESTIMATORS[method](moments=two_moments, **chains)
    result = tsjax.fit(FlatFamily().fix(noise_sd=1e-5), panel, estimator)
    found = result.params[["level", "spread"]]
    np.testing.assert_allclose(found, [level.mean(), level.std()], atol=3e-4)
    assert result.rmse_bp().max() < 0.01


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """For a family's name, its example's yields without noise, and files with and without it."""
    made = {}

    def sample(name):
        if name not in made:
            jax.clear_caches()  # a family's programs take a fifth of the memory maps allowed
            gc.collect()
            family = models.ModelChoice(name, FACTORS[name]).family(dt=1 / 12)
            model, dates = family.build(family.example()), date_grid("2000-01", DATES, "monthly")
            panel, x = tsjax.simulate(
                model, DATES, YEARS, 1 / 12, NOISE, key=jr.key(0), dates=dates
            )
            truth, folder = np.asarray(model.yields(x, YEARS)), tmp_path_factory.mktemp(name)
            tsjax.write_yields(noisy := panel.to_frame(), folder / "noisy.csv")
            tsjax.write_yields(0 * noisy + truth, folder / "smooth.csv")
            made[name] = truth, folder
        return made[name]

    return sample


@pytest.fixture
def saved(monkeypatch):
    """The results that get saved."""
    results, save = [], AbstractResult.save

    def keep(result, folder):
        results.append(result)
        save(result, folder)

    monkeypatch.setattr(AbstractResult, "save", keep)
    return results


def assert_same(this, that):
    (these, structure), (those, other) = jax.tree.flatten(this), jax.tree.flatten(that)
    assert structure == other
    for a, b in zip(these, those, strict=True):
        if isinstance(a, pd.DataFrame):
            pd.testing.assert_frame_equal(a, b, check_exact=True)
        else:
            np.testing.assert_array_equal(a, b)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [pytest.param(*pair, marks=pytest.mark.xdist_group(pair[0])) for pair in WORKING],
)
def test_a_pair_works(model, method, samples, run, saved, tmp_path):
    truth, folder = samples(model)
    # ACM has no measurement error: it takes the curve as observed, and its returns amplify noise.
    file = folder / ("smooth.csv" if method.startswith("acm") else "noisy.csv")
    options = f"--model {model} --factors {FACTORS[model]} --method {method} --json "
    options += SHORT[method.split()[0]]
    status, out, err = run("fit", file, *options.split(), "--out", tmp_path)
    assert status == 0, err
    record = json.loads(out, parse_constant=pytest.fail)
    assert all(row["estimate"] is not None for row in record["parameters"].values())
    assert "There is no parameter" not in out

    (result,), loaded = saved, tsjax.load(tmp_path)
    assert type(loaded) is type(result)
    for field in dataclasses.fields(result):
        assert_same(getattr(result, field.name), getattr(loaded, field.name))
    page = (tmp_path / "report.html").read_text()
    # A covariance too vague to draw from gives no bands, and the page and the command say why.
    vague = not result.is_sample and any("Weakly identified" in text for text in result.warnings)
    lacks = re.findall(r"The report lacks (.*?)</li>", page)
    assert all(vague and "little about the" in reason for reason in lacks), lacks
    assert "<img" in page and ("have no bands" in err) == bool(lacks)

    forecast, changes = loaded.forecast(1), np.diff(truth, axis=0).std(axis=0)
    # A likelihood's fitted yields beat the observed ones. Other criteria weigh the curve less.
    error = np.sqrt(np.mean((loaded.fitted().to_numpy() - truth) ** 2))
    assert error < NOISE * (1 if "loglik" in record else 2)
    # Next month's yields are near today's, and spread about as a month's changes have been.
    assert np.all(np.abs(forecast["mean"].iloc[0] - truth[-1]) < 2 * changes)
    assert np.all(np.abs(np.log2(forecast["sd"].iloc[0] / np.hypot(changes, NOISE))) < 1)
    assert np.isfinite(loaded.term_premia()).all(axis=None)
