"""A result as a table of text."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsjax.models import Affine, Quadratic

if TYPE_CHECKING:
    from tsjax.estimators.result import AbstractResult

_WIDTH = 80
_LABELS = {
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "j": "J",
    "j_df": "J degrees",
    "j_pvalue": "J p-value",
    "max_rhat": "Largest R-hat",
    "min_ess": "Least effective size",
    "p_equal_means": "P(theta_p = theta_q)",
}
_METHODS = {
    "quasi-bayes": "quasi-Bayes",
    "bayes": "Bayes",
    "augmentation": "data augmentation",
    "indirect": "indirect inference",
}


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

    method = _METHODS.get(result.method, result.method.upper())
    period = "per period" if isinstance(result.model, Quadratic) else "years"
    derived = result.table["status"] == "derived"
    rmse = [f"{label}\xa0{value:.1f}" for label, value in result.rmse_bp().items()]
    sections = [
        f"{result.description} model by {method}\n{'=' * _WIDTH}\n"
        + "\n".join(_fact(*item) for item in facts.items()),
        "\n".join(_wrap(f"Warning: {text}") for text in result.warnings),
        _rows(f"Parameters (decimals, {period})", result.table[~derived]),
        _rows("Derived from them", result.table[derived]) if derived.any() else "",
        _wrap("RMSE in bp: " + ", ".join(rmse)).replace("\xa0", " "),
    ]
    return Summary("\n\n".join(filter(None, sections)))


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def _fact(name: str, value: Any) -> str:
    label = _LABELS.get(name, name.capitalize().replace("_", " ").replace("kappa ", "kappa_"))
    digits = 3 if isinstance(value, float) and abs(value) < 10 else 2
    return _wrap(
        f"{label:<22} {value:.{digits}f}" if isinstance(value, float) else f"{label:<22} {value}"
    )


def _roots(kappa: Any) -> str:
    roots = np.sort_complex(np.linalg.eigvals(kappa))
    return ", ".join(
        f"{z.real:.3g} +/- {z.imag:.3g}i" if z.imag else f"{z.real:.3g}"
        for z in roots[roots.imag >= 0]
    )


def _rows(title: str, table: pd.DataFrame) -> str:
    sampled = "rhat" in table
    heading = f"{title:<33}{'estimate':>12}{'std. error':>12}" + f"{'R-hat':>8}{'ESS':>8}" * sampled
    lines = [heading, "-" * _WIDTH]
    for name, row in table.iterrows():
        cells = [(row["estimate"], ".5g", 12), (row["se"], ".3g", 12)]
        cells += [(row["rhat"], ".3f", 8), (row["ess"], ".0f", 8)] if sampled else []
        text = "".join(("" if np.isnan(x) else format(x, form)).rjust(n) for x, form, n in cells)
        note = "" if row["status"] in ("free", "derived") else row["status"]
        lines.append(f"{name:<33}{text}  {note}".rstrip())
    return "\n".join(lines)
