import dataclasses
import functools
import json

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tsjax
from tsjax import FitWarning, InputError


class Spoilt(tsjax.QML):
    """QML, except that on some panels it raises an error or says that it did not converge."""

    error: type = np.linalg.LinAlgError
    share: float = 0.25
    traces = False  # so that each variant shares the pieces of any other fit

    def result(self, plan, estimate, panel):
        if self.luck(panel) < self.share:
            raise self.error("Singular matrix.")
        result = super().result(plan, estimate, panel)
        doubts = {"converged": False, "warnings": ("It ran out of steps.",)}
        return dataclasses.replace(result, **doubts) if self.luck(panel) > 0.75 else result

    def luck(self, panel):
        return 1e6 * float(np.asarray(panel.yields)[0, 0]) % 1


class Shifted(tsjax.QML):
    """QML with one added to every estimate, which runs a piece at a time."""

    traces = False

    def result(self, *problem):
        result = super().result(*problem)
        return dataclasses.replace(
            result, table=result.table.assign(estimate=lambda t: t.estimate + 1)
        )


def test_a_replication_is_the_fit_of_the_panel_that_its_key_gives(reference):
    family = tsjax.VasicekFamily()
    key, dates = jr.fold_in(jr.key(0), 5), reference.settings["observations"]
    panel, _ = tsjax.simulate(
        family.build(family.example()), dates, [0.25, 1, 5, 10], 1 / 12, 5e-4, key=key
    )
    assert_allclose(reference.panel(5).yields, panel.yields, 0, 1e-14)
    alone = reference.refit(5)
    assert (
        np.max(np.abs(reference.estimates().loc[5] - alone.table["estimate"]) / alone.table["se"])
        < 1e-3
    )
    assert_allclose(reference.standard_errors().loc[5], alone.table["se"], 1e-4)
    assert reference.statistics().loc[5, "loglik"] == pytest.approx(alone.loglik, abs=1e-6)


@pytest.mark.compile_bound
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsjax.FitWarning")
def test_records_from_arrays_are_those_from_results(monkeypatch):
    """With a unit root in sight, a Feller condition that fails, a fixed parameter and a test."""
    truth = {"kappa_p": 0.05, "sigma": 0.12, "kappa_q": 0.1}
    options = {"truth": truth, "observations": 120, "maturities": "3M,1Y,5Y,10Y"}
    options |= {"replications": 24, "tests": "theta_p = theta_q"}
    family = tsjax.CIRFamily().fix(kappa_q=0.1)
    whole = tsjax.study(family, measures={"one": lambda result: 1}, **options).records
    monkeypatch.delattr(tsjax.QML, "result")
    quick = tsjax.study(family, **options).records
    assert_frame_equal(quick, whole.drop(columns="estimate.one"))
    for warning in ("Feller", "unit root", "On a bound"):
        assert quick["warnings"].str.contains(warning).any()


def test_intervals_cover_the_truth(reference):
    table = reference.table().loc[["kappa_q", "b_q", "sigma", "noise_sd"]]
    assert_allclose(table["truth"], [0.1, 0.006, 0.01, 5e-4])
    assert reference.failed == 0 and np.all(np.abs(table["bias"]) < 4 * table["bias_mcse"])
    assert 0.89 < table["coverage"].mean() < 1
    assert_allclose(table["median_se"], table["sd"], 0.3)


def test_results_depend_on_the_seed_and_not_on_the_batches(vasicek_study, reference):
    assert_frame_equal(vasicek_study(replications=7, batch_size=3).records, reference.records[:7])
    other = vasicek_study(replications=2, seed=1).estimates()
    assert not np.isin(other, reference.estimates()).any()


def test_failures_are_counted_and_spoil_no_other(vasicek_study, reference):
    luck = np.array([Spoilt().luck(reference.panel(i)) for i in range(24)])
    raised, unsure = np.flatnonzero(luck < 0.25), np.flatnonzero(luck > 0.75)
    with pytest.warns(FitWarning, match=f"failed in {len(raised) + len(unsure)} of 24"):
        found = vasicek_study(Spoilt(), replications=24)
    assert len(raised) and len(unsure) and found.replications == 24
    assert found.failures.groupby("status")["replication"].agg(list).to_dict() == {
        "error": list(raised),
        "not converged": list(unsure),
    }
    assert f"LinAlgError: Singular matrix ({len(raised)})" in " ".join(found.summary().split())
    assert_frame_equal(found.estimates(), reference.estimates()[:24].drop([*raised, *unsure]))
    assert_frame_equal(
        found.with_unconverged().estimates(), reference.estimates()[:24].drop(raised)
    )


@pytest.mark.slow
@pytest.mark.compile_bound
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_panel_that_no_model_fits_fails_alone(vasicek_study, reference):
    yields = jnp.asarray(reference.panel(0).yields)

    def draw(key):
        return yields.at[7].mul(jnp.where(jr.bernoulli(key), 1e200, 1))

    with pytest.warns(FitWarning):
        found = vasicek_study(replications=8, draw=draw)
    assert 0 < found.failed < 8
    assert_allclose(found.statistics()["loglik"], reference.statistics().loc[0, "loglik"], 0, 1e-5)


def test_an_estimator_that_always_fails_is_refused_and_leaves_nothing(vasicek_study, tmp_path):
    with pytest.raises(InputError, match=r"Spoilt failed on every panel.*Singular"):
        vasicek_study(Spoilt(share=1.0), replications=1000, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())
    with pytest.raises(MemoryError):  # which is not the sample's fault
        vasicek_study(Spoilt(MemoryError), replications=24)


def test_estimators_are_compared_on_the_same_panels(vasicek_study, reference):
    with pytest.warns(FitWarning):
        found = vasicek_study([tsjax.QML(), Shifted(), Spoilt()], replications=6)
    assert_allclose(found.estimates("Shifted"), reference.estimates()[:6] + 1, 0, 1e-3)
    sigma = found.compare().loc["sigma"]
    assert sigma["replications"].tolist() == [6 - found.failed] * 3
    assert_allclose(sigma["rmse_ratio"], [1, 1 / sigma.loc["QML", "rmse"], 1], 1e-3)
    assert "RMSE relative to QML" in found.summary()


@pytest.mark.slow
def test_tests_and_measures(vasicek_study, reference):
    def impossible(result):
        raise InputError("Not on this sample.")

    tests = {"true": "sigma = 0.01", "false": lambda r: r.wald("sigma = 0.02"), "none": impossible}
    found = vasicek_study(replications=16, tests=tests, measures={"twice": lambda r: 2 * r.loglik})
    z = ((reference.estimates() - 0.01) / reference.standard_errors())["sigma"][:16]
    rates = found.rejections(levels=[0.3173])
    assert_allclose(rates["31.73%"], [np.mean(z.abs() > 1), 1, np.nan])
    assert rates["made"].tolist() == [16, 16, 0] and "No value of none" in found.summary()
    assert_allclose(found.estimates()["twice"], 2 * reference.statistics()["loglik"][:16])


def test_progress_gives_the_time_left(vasicek_study):
    lines = []
    vasicek_study(replications=12, batch_size=2, progress=lines.append)
    assert any(line.endswith(" s left") for line in lines)
    assert lines[-1] == "Replications: 12 of 12, 0 failed"


@pytest.mark.compile_bound
@pytest.mark.slow
def test_gmm_reports_its_j_test(vasicek_study):
    found = vasicek_study(tsjax.GMM(), replications=3).with_unconverged()
    j = found.statistics()
    assert found.rejections().index.tolist() == ["J"] and j["j"].nunique() == 3
    assert_allclose(found.records["pvalue.J"], j["j_pvalue"])
    assert_allclose(found.estimates()["kappa_q"], 0.1, 0.05)


class TestTruth:
    def test_values_by_name_change_the_example(self, vasicek_study):
        found = vasicek_study(replications=2, truth={"sigma": 0.02, "noise_sd": 1e-3})
        assert_allclose(found.truth[["sigma", "noise_sd", "kappa_q"]], [0.02, 1e-3, 0.1])
        assert_allclose(found.estimates()[["sigma", "noise_sd"]], [[0.02, 1e-3]] * 2, 0.2)

    def test_a_model_in_other_coordinates_is_recognised(self, vasicek_study):
        """The short rate is 0.01 + 2 x."""
        drifts = {"kappa_q": 0.2, "b_q": 0.005, "kappa_p": 0.5, "b_p": 0.0075}
        model = tsjax.Affine(**drifts, sigma=0.006, delta0=0.01, delta1=2.0)
        truth = vasicek_study(replications=1, truth=model).truth
        names = ["kappa_q", "theta_q", "kappa_p", "theta_p", "sigma"]
        assert_allclose(truth[names], [0.2, 0.06, 0.5, 0.04, 0.012], 1e-6)

    @pytest.mark.slow
    @pytest.mark.compile_bound
    def test_a_model_outside_the_family_has_no_true_values(self, vasicek_study):
        model = tsjax.Affine.vasicek(kappa=[0.1, 2], theta=0.03, sigma=0.01)
        with pytest.warns(FitWarning, match="no true values"):
            table = vasicek_study(replications=2, truth=model).table()
        assert table.loc["sigma", ["truth", "bias", "coverage"]].isna().all()
        assert table["mean"].notna().all()

    def test_a_fit_lends_its_estimates_dates_and_gaps(self, vasicek_panel):
        frame = vasicek_panel.to_frame()
        frame.iloc[:30, 3] = np.nan
        fitted = tsjax.fit(tsjax.VasicekFamily(), tsjax.Panel.from_frame(frame))
        found = tsjax.study(fitted.family, truth=fitted, replications=2)
        assert_allclose(found.truth[fitted.table.index], fitted.table["estimate"])
        assert_frame_equal(found.panel(1).to_frame().isna(), frame.isna())


class TestFolder:
    @pytest.fixture
    def folder(self, vasicek_study, tmp_path):
        vasicek_study(replications=6, batch_size=2, out=tmp_path)
        return tmp_path

    def test_it_extends_and_fills_holes_without_fitting_twice(
        self, vasicek_study, reference, folder
    ):
        first, hole, _ = sorted((folder / "batches").iterdir())
        pd.read_parquet(first).assign(warnings="saved").to_parquet(first)
        hole.unlink()
        found = vasicek_study(replications=9, out=folder)
        assert found.records["warnings"][:2].tolist() == ["saved"] * 2
        assert_frame_equal(found.estimates(), reference.estimates()[:9])

        assert vasicek_study(replications=3, out=folder).replications == 3
        loaded = tsjax.Study.load(folder)
        assert_frame_equal(loaded.records, found.records)
        assert loaded.summary() == found.summary()
        with pytest.raises(InputError, match="Call `study` again"):
            loaded.refit(0)

    @pytest.mark.parametrize(
        ("change", "part"),
        [
            ({"seed": 1}, "seed"),
            ({"truth": {"sigma": 0.0101}}, "truth"),
            ({"noise_sd": 6e-4}, "noise_sd"),
            ({"dt": 1 / 52}, "dt"),
            ({"estimator": tsjax.QML(starts=2)}, "estimators"),
            ({"tests": "sigma = 0.01"}, "tests"),
        ],
    )
    def test_another_design_is_refused(self, vasicek_study, folder, change, part):
        before = {file: file.read_bytes() for file in folder.rglob("*.*")}
        with pytest.raises(InputError, match=f"another design, which differs in: {part}\\."):
            vasicek_study(replications=8, out=folder, **change)
        assert before == {file: file.read_bytes() for file in folder.rglob("*.*")}

    def test_a_function_is_known_by_the_numbers_that_it_reads(self, vasicek_study, tmp_path):
        def run_with(scale, shift):
            def measure(result, shift):
                return scale * result.loglik + shift

            measures = {"measure": functools.partial(measure, shift=shift)}
            return vasicek_study(replications=1, measures=measures, out=tmp_path)

        assert_frame_equal(run_with(2, 0).records, run_with(2, 0).records)
        for other in ((3, 0), (2, 1)):
            with pytest.raises(InputError, match="differs in: measures"):
                run_with(*other)

    def test_damaged_and_newer_files_are_explained(self, folder):
        header = folder / "study.json"
        next((folder / "batches").iterdir()).write_bytes(b"PAR1")
        for text, message in (
            (header.read_text(), "damaged. Delete it"),
            (json.dumps({"format": 3}), "Upgrade tsjax"),
            ("{", "damaged or is not"),
        ):
            header.write_text(text)
            with pytest.raises(InputError, match=message):
                tsjax.Study.load(folder)
        with pytest.raises(InputError, match="holds no study"):
            tsjax.Study.load(folder / "nothing")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications must be"),
        ({"memory": 0}, "gigabytes"),
        ({"estimator": tsjax.QML}, "an estimator such as"),
        ({"estimator": [tsjax.QML(), tsjax.QML(starts=1)]}, "Two estimators"),
        ({"estimator": tsjax.Bayes(checkpoint="chains.npz")}, "share a checkpoint"),
        ({"truth": "saved"}, "truth must be"),
        ({"truth": {"sigm": 1}}, "Did you mean sigma"),
        ({"truth": {"sigma": -1}}, "outside its bounds"),
        ({"truth": {"theta_q": 0.1}}, "it is derived"),
        ({"truth": {"sigma": [1, 2]}}, "one number"),
        ({"noise_sd": -1.0}, "zero or positive"),
        ({"tests": "kappa = 1"}, "no parameter"),
        ({"tests": [len]}, "tests must be"),
        ({"draw": lambda key: jnp.zeros(3)}, "shape"),
    ],
)
def test_mistakes_are_refused(vasicek_study, options, message):
    with pytest.raises(InputError, match=message):
        vasicek_study(**options)


def test_too_few_maturities_are_refused():
    with pytest.raises(InputError, match="Fewer maturities than factors"):
        tsjax.study(tsjax.GaussianFamily(3), maturities="1Y")


def test_the_command(run, reference, vasicek_fit, tmp_path):
    design = ["--model", "vasicek", "--observations", 240, "--maturities", "3M,1Y,5Y,10Y"]
    design += ["--replications", 5]
    status, text, _ = run("study", *design, "--json", "--out", tmp_path / "a", "--no-report")
    record, expected = json.loads(text), reference.estimates()["sigma"][:5]
    assert (status, record["replications"], record["failed"]) == (0, 5, 0)
    sigma = record["parameters"]["sigma"]
    assert_allclose(
        [sigma[k] for k in ("truth", "mean", "sd")], [0.01, expected.mean(), expected.std()]
    )
    assert 0 <= sigma["coverage"] <= 1
    assert_allclose(pd.read_csv(tmp_path / "a" / "replications.csv")["estimate.sigma"], expected)

    status, _, errors = run("study", *design, "--true", "sigma=0.02", "--out", tmp_path / "a")
    assert status == 2 and "another design" in errors

    vasicek_fit.save(tmp_path / "fit")
    status, _, errors = run("study", *design, "--out", tmp_path / "fit")
    assert status == 2 and "holds a saved fit" in errors
    status, text, _ = run("study", "--truth", tmp_path / "fit", "--replications", 2, "--json")
    assert json.loads(text)["parameters"]["sigma"]["truth"] == vasicek_fit.params["sigma"]
