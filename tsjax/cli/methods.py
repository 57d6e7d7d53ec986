"""The options that choose an estimator. Each sets the estimator's field of the same name."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from tsjax import estimators
from tsjax.cli.groups import construct, has_field, pairs
from tsjax.estimators import AbstractEstimator
from tsjax.filters import ExactYields

Name = Literal["qml", "gmm", "quasi-bayes", "bayes", "augmentation", "pmcmc", "indirect"]
_ESTIMATORS: dict[str, Any] = {
    "qml": estimators.QML,
    "gmm": estimators.GMM,
    "quasi-bayes": estimators.QuasiBayes,
    "bayes": estimators.Bayes,
    "augmentation": estimators.DataAugmentation,
    "pmcmc": estimators.PMCMC,
    "indirect": estimators.Indirect,
}

_ANY, _MOMENTS = "The estimator", "gmm, quasi-bayes and indirect"
_CHAINS = "quasi-bayes, bayes, augmentation and pmcmc"


def _option(panel: str, text: str, metavar: str | None, *flag: str) -> Any:
    title = panel if panel == _ANY else f"For {panel}"
    return typer.Option(*flag, help=text, metavar=metavar, rich_help_panel=title)


@dataclasses.dataclass(frozen=True)
class MethodChoice:
    method: Annotated[Name, _option(_ANY, f"One of {', '.join(_ESTIMATORS)}.", "NAME")] = "qml"
    starts: Annotated[
        int | None, _option(_ANY, "Starting values. By default the model decides.", "N")
    ] = None
    covariance: Annotated[
        str | None, _option(_ANY, "For qml: sandwich, hessian or hac standard errors.", "KIND")
    ] = None
    exact: Annotated[
        str | None, _option(_ANY, "For qml and bayes: yields with no noise, one a factor.", "LIST")
    ] = None

    weight: Annotated[
        str | None,
        _option(_MOMENTS, "optimal, diagonal or paper; for indirect, identity or optimal.", "KIND"),
    ] = None
    bandwidth: Annotated[int | None, _option(_MOMENTS, "Lags of the long-run covariance.", "N")] = (
        None
    )
    moments: Annotated[str | None, _option("gmm and quasi-bayes", "default or paper.", "SET")] = (
        None
    )
    steps: Annotated[
        str | None, _option("gmm and quasi-bayes", "one, two, iterated or continuous.", "KIND")
    ] = None
    sampler: Annotated[str | None, _option("quasi-bayes", "adaptive or blocks.", "KIND")] = None
    jump: Annotated[
        float | None,
        _option("quasi-bayes", "Jump to and from theta_p = theta_q, with this prior chance.", "P"),
    ] = None

    chains: Annotated[int | None, _option(_CHAINS, "By default 4.", "N")] = None
    warmup: Annotated[int | None, _option(_CHAINS, "Iterations of each chain.", "N")] = None
    draws: Annotated[int | None, _option(_CHAINS, "Kept from each chain.", "N")] = None
    prior: Annotated[
        list[str] | None,
        _option("bayes, augmentation and pmcmc", "As in 'sigma=Gamma(2, 100)'.", "NAME=PRIOR"),
    ] = None
    particles: Annotated[int | None, _option("pmcmc", "By default they are tuned.", "N")] = None

    matching: Annotated[str | None, _option("indirect", "score or parameters.", "KIND")] = None
    series: Annotated[
        str | None,
        _option("indirect", "curve, yields, log-prices, spreads, components, short-rate.", "KIND"),
    ] = None
    components: Annotated[int | None, _option("indirect", "By default one a factor.", "N")] = None
    auxiliary: Annotated[str | None, _option("indirect", "var, sqrt, level or garch.", "KIND")] = (
        None
    )
    lags: Annotated[int | None, _option("indirect", "Of the auxiliary model.", "N")] = None
    paths: Annotated[int | None, _option("indirect", "Simulated paths.", "H")] = None
    substeps: Annotated[int | None, _option("indirect", "Of each simulated period.", "N")] = None
    measurement_error: Annotated[
        bool, _option("indirect", "Add noise to simulated yields.", None, "--measurement-error")
    ] = False

    def estimator(self, checkpoint: Path | None = None) -> AbstractEstimator:
        """`checkpoint` is used if the estimator runs chains."""
        settings = dict(vars(self))
        method, exact, priors = (settings.pop(name) for name in ("method", "exact", "prior"))
        settings |= {
            "filter": None if exact is None else ExactYields(exact),
            "priors": dict(pairs("--prior", priors)) or None,
            "measurement_error": self.measurement_error or None,
            "checkpoint": checkpoint if has_field(_ESTIMATORS[method], "checkpoint") else None,
        }
        return construct(_ESTIMATORS, "--method", method, settings, filter="exact", priors="prior")
