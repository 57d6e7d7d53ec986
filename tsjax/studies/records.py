"""The layout of a study's records: a row for each replication and estimator.

After `replication`, `estimator`, `status`, `message` and `warnings`, each column is a kind, a full
stop and a name, as in `estimate.kappa_p` or `pvalue.J`.
"""

from collections.abc import Sequence

import pandas as pd

LEVEL = 0.95  # of the intervals
OVERIDENTIFICATION = "J"


def joined(batches: Sequence[pd.DataFrame], estimators: Sequence[str]) -> pd.DataFrame:
    """In order, and with each replication once, though two runs may both have saved it."""
    rows = pd.concat(batches, ignore_index=True).drop_duplicates(["replication", "estimator"])
    place = rows["estimator"].map({name: i for i, name in enumerate(estimators)})
    order = (rows["replication"] * len(estimators) + place).argsort()
    return rows.iloc[order].reset_index(drop=True)


def of_kind(records: pd.DataFrame, kind: str) -> pd.DataFrame:
    """One estimator's columns of that kind, by replication and name."""
    chosen = records.loc[:, records.columns.str.startswith(f"{kind}.")]
    names = pd.Index([column.partition(".")[2] for column in chosen], dtype=str)
    return chosen.set_axis(names, axis=1).set_axis(pd.Index(records["replication"]))
