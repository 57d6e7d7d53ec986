"""`tsjax fit`"""

from typing import Annotated, Any, Literal

import typer

from tsjax.cli import models, running
from tsjax.cli.reading import Source, reads_yields
from tsjax.errors import InputError
from tsjax.estimators import QML
from tsjax.families.base import Noise
from tsjax.inference.curvature import Covariance


def _restriction(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Restrictions (repeatable)")


@reads_yields
def fit(
    source: Source,
    model: models.ModelOption = "gaussian",
    factors: models.FactorsOption = None,
    volatility_factors: models.VolatilityFactorsOption = None,
    risk_price: models.RiskPriceOption = "extended",
    noise: Annotated[
        Noise, typer.Option(help="One standard deviation of noise, or one a maturity.")
    ] = "common",
    method: Annotated[Literal["qml"], typer.Option(help="The estimator.")] = "qml",
    covariance: Annotated[
        Covariance, typer.Option(help="Standard errors; hac allows for serially correlated errors.")
    ] = "sandwich",
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Starting values. By default the model decides.")
    ] = None,
    fix: Annotated[list[str] | None, _restriction("As in sigma=0.01.", "NAME=VALUE")] = None,
    bound: Annotated[
        list[str] | None, _restriction("As in kappa_p=0.1:2 or kappa_p=0.1:.", "NAME=LOW:HIGH")
    ] = None,
    tie: Annotated[list[str] | None, _restriction("As in theta_p=theta_q.", "NAME=NAME")] = None,
    seed: models.SeedOption = 0,
    out: running.OutOption = None,
    as_json: running.JsonOption = False,
) -> None:
    """Estimate a term structure model from a file of yields."""
    family = models.choose_family(
        model, factors, volatility_factors, risk_price=risk_price, noise=noise
    )
    for name, target in _pairs("--tie", tie):
        family = family.tie({name: target})
    for name, value in _pairs("--fix", fix):
        family = family.fix({name: value.split(",")})
    for name, limits in _pairs("--bound", bound):
        family = family.bound({name: [limit or None for limit in limits.split(":")]})
    estimator = QML(starts=starts, covariance=covariance)

    panel = source.panel()
    if out is not None:
        for name in running.OUTPUT_FILES:
            source.check_output(out / name)
    running.show(running.run_fit(family, panel, estimator, seed, out), model, as_json)


def _pairs(option: str, settings: list[str] | None) -> list[tuple[str, str]]:
    pairs = []
    for setting in settings or []:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"{option} takes NAME=VALUE, but {setting!r} has no equals sign.")
        pairs.append((name.strip(), value.strip()))
    return pairs
