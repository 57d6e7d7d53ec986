"""The options that choose a family, shared by the commands that take `--model`."""

from typing import Annotated, Any, Literal

import typer

from tsjax.errors import InputError
from tsjax.families import AbstractFamily, AffineFamily, CIRFamily, GaussianFamily, VasicekFamily
from tsjax.families.base import RiskPrice

_FAMILIES: dict[str, Any] = {
    "vasicek": VasicekFamily,
    "cir": CIRFamily,
    "gaussian": GaussianFamily,
    "affine": AffineFamily,
}

ModelOption = Annotated[
    Literal["vasicek", "cir", "gaussian", "affine"], typer.Option(help="The family of models.")
]
FactorsOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="By default 1 for vasicek and cir, and 3 for the others."),
]
VolatilityFactorsOption = Annotated[
    int | None,
    typer.Option(metavar="M", help="For affine: the factors that drive variances. By default 1."),
]
RiskPriceOption = Annotated[
    RiskPrice, typer.Option(help="Extended or completely affine prices of risk.")
]
SeedOption = Annotated[
    int, typer.Option(metavar="S", min=0, max=2**63 - 1, help="Seed of all randomness.")
]


def choose_family(
    model: str, factors: int | None, volatility_factors: int | None, **settings: Any
) -> AbstractFamily:
    if factors is not None:
        settings["factors"] = factors
    if volatility_factors is not None and model == "affine":
        settings["volatility_factors"] = volatility_factors
    family = _FAMILIES[model](**settings)
    implied = family.factors if model == "cir" else 0
    if model != "affine" and volatility_factors not in (None, implied):
        raise InputError(
            f"A {family.name} model has {implied} volatility factors, not {volatility_factors}. "
            "Use --model affine to choose their number."
        )
    return family
