"""A result as a table of text."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsjax.models import Affine

if TYPE_CHECKING:
    from tsjax.estimators.result import AbstractResult

_WIDTH = 80
_LABELS = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC"}


class Summary(str):
    """Text that shows as it prints at a Python prompt."""

    __repr__ = str.__str__


def summarise(result: "AbstractResult") -> Summary:
    panel = result.panel
    first, last = panel.dates[[0, -1]].astype(str)
    facts = {
        "sample": f"{panel.observations} dates from {first} to {last}",
        "converged": "yes" if result.converged else "NO",
        **result.statistics(),
        "factors": ", ".join(result.factor_names),
    }
    if isinstance(result.model, Affine):
        facts["roots_of_kappa_q"] = _roots(result.model.kappa_q)
        facts["roots_of_kappa_p"] = _roots(result.model.kappa_p)

    derived = result.table["status"] == "derived"
    rmse = [f"{label}\xa0{value:.1f}" for label, value in result.rmse_bp().items()]
    sections = [
        f"{result.description} model by {result.method.upper()}\n{'=' * _WIDTH}\n"
        + "\n".join(_fact(*item) for item in facts.items()),
        "\n".join(_wrap(f"Warning: {text}") for text in result.warnings),
        _rows("Parameters (decimals, years)", result.table[~derived]),
        _rows("Derived from them", result.table[derived]) if derived.any() else "",
        _wrap("RMSE in bp: " + ", ".join(rmse)).replace("\xa0", " "),
    ]
    return Summary("\n\n".join(filter(None, sections)))


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def _fact(name: str, value: Any) -> str:
    label = _LABELS.get(name, name.capitalize().replace("_", " ").replace("kappa ", "kappa_"))
    return f"{label:<20}{value:.2f}" if isinstance(value, float) else f"{label:<20}{value}"


def _roots(kappa: Any) -> str:
    roots = np.sort_complex(np.linalg.eigvals(kappa))
    return ", ".join(
        f"{z.real:.3g} +/- {z.imag:.3g}i" if z.imag else f"{z.real:.3g}"
        for z in roots[roots.imag >= 0]
    )


def _rows(title: str, table: pd.DataFrame) -> str:
    lines = [f"{title:<30}{'estimate':>14}{'std. error':>14}", "-" * _WIDTH]
    for name, estimate, se, status in table[["estimate", "se", "status"]].itertuples():
        error = "" if np.isnan(se) else f"{se:.3g}"
        note = "" if status in ("free", "derived") else status
        lines.append(f"{name:<30}{estimate:>14.5g}{error:>14}  {note}".rstrip())
    return "\n".join(lines)
