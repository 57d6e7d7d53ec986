"""A study in words and small tables."""

import re

import pandas as pd

from tsjax._display import Summary, Table, cell
from tsjax.data import maturity_label
from tsjax.data.grid import frequency_of
from tsjax.families.base import is_noise
from tsjax.studies.tables import StudyTables

_MOST_LISTED = 5
_NOTES = (
    "Monte Carlo errors are in brackets. Coverage is of 95% intervals, and a fit without one does "
    "not cover. A normal kurtosis is 3.",
)


def cautions(study: StudyTables) -> list[str]:
    found, fate = [], "which the tables leave out"
    if study.keeps_unconverged:
        fate = "and the tables include those that gave estimates"
    for name, failures in study.failures.groupby("estimator", sort=False):
        numbers = failures["replication"].tolist()
        more = ", ..." * (len(numbers) > _MOST_LISTED)
        listed = ", ".join(map(str, numbers[:_MOST_LISTED])) + more
        reasons = "; ".join(
            f"{text} ({n:,})" for text, n in _tally(failures["message"], True).items()
        )
        found.append(
            f"{name} failed in {len(numbers):,} of {study.replications:,} replications ({listed}), "
            f"{fate}. {reasons}."
        )
    unknown = study.truth[~study.truth.index.map(is_noise).to_numpy(bool)].isna().all()
    if unknown and study.unrelated != study.estimators:
        found.append(
            f"No {study.description} model was found that matches the true one, so the parameters "
            "have no true values, bias or coverage. If it is in the family, give its values."
        )
    found += [
        f"{name} has parameters of its own, so they have no true values, bias or coverage."
        for name in study.unrelated
    ]
    return found


def summarise(study: StudyTables) -> Summary:
    settings, noise = study.settings, 1e4 * pd.Series(study.settings["noise_sd"])
    spacing = frequency_of(settings["dt"]) or f"{settings['dt']:g} years apart"
    labels = [maturity_label(years) for years in settings["maturities"]]
    facts = {
        "Replications": f"{study.replications:,}, from seed {settings['seed']}",
        "Failed": f"{study.failed:,}",
        "Each panel": f"{settings['observations']:,} dates, {spacing}",
        "Maturities": ", ".join(labels if len(labels) <= 12 else [*labels[:3], "...", labels[-1]]),
        "Noise": " to ".join(dict.fromkeys(f"{x:.3g}" for x in (noise.min(), noise.max()))) + " bp",
    }
    tables = [table for name in study.estimators for table in _tables(study, name) if table.rows]
    if len(study.estimators) > 1:
        tables.append(_comparison(study))
    heading = f"Monte Carlo study of the {study.description} model"
    return Summary.of(heading, warnings=cautions(study), facts=facts, tables=tables, notes=_NOTES)


def _tables(study: StudyTables, name: str) -> list[Table]:
    table, rates = study.table(name), study.rejections(name)
    table = table[table["replications"] > 0]
    shape = table[["mean", "median", "min", "max", "sd", "skewness", "kurtosis"]]
    accuracy = {
        "truth": table["truth"],
        "bias": _with_error(table, "bias", ".2g"),
        "RMSE": _with_error(table, "rmse", ".3g"),
        "coverage": _with_error(table, "coverage", ".1%", ".1%"),
    }
    rejected = {level: _with_error(rates, level, ".1%", ".1%") for level in ("1%", "5%", "10%")}
    records = study.records
    own = records[(records["estimator"] == name) & (records["status"] == "converged")]
    doubts = _tally(own["warnings"].str.split("\n").explode()).rename_axis("warning")
    return [
        Table.of(f"{name}: accuracy", pd.DataFrame(accuracy)),
        Table.of(
            f"{name}: sampling distribution",
            shape.rename(columns={"skewness": "skew", "kurtosis": "kurt"}),
            dict.fromkeys(shape, ".4g") | {"sd": ".2g"} | {"skew": ".2f", "kurt": ".1f"},
        ),
        Table.of(
            f"{name}: tests' rejection rates", pd.DataFrame(rejected).join(rates["made"]), ",.0f"
        ),
        Table.of(f"{name}: warnings of the fits that converged", doubts.to_frame("fits"), ",.0f"),
    ]


def _comparison(study: StudyTables) -> Table:
    compared = study.compare()
    ratios = _with_error(compared, "rmse_ratio", ".2f", ".2f").unstack(sort=False)
    shown = ratios.reindex(columns=list(study.estimators[1:])).fillna("")
    title = f"RMSE relative to {study.estimators[0]}, on the panels that all could fit"
    return Table.of(title, shown[(shown != "").any(axis=1)])


def _with_error(table: pd.DataFrame, column: str, form: str, error_form: str = ".1g") -> pd.Series:
    pairs = zip(table[column], table[f"{column}_mcse"], strict=True)
    cells = [f"{cell(x, form)} ({cell(e, error_form)})".removesuffix(" ()") for x, e in pairs]
    return pd.Series(cells, table.index, dtype=object)


def _tally(messages: pd.Series, with_reason: bool = False) -> pd.Series:
    """How often each kind of message came, by its first clause. The first of a kind names it."""
    ending = r"\.\s|\.$" if with_reason else r"[:,(]|\.\s|\.$"
    heads = [re.split(ending, text)[0].strip() for text in messages.dropna() if text]
    kinds = [re.sub(r"[\d.]+(e[-+]?\d+)?", "", head) for head in heads]
    counts = pd.Series(kinds, dtype=object).value_counts().head(_MOST_LISTED)
    return counts.rename(lambda kind: heads[kinds.index(kind)])
