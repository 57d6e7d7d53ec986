"""Checking a user's DataFrame, and putting it in the form that the rest of the package expects."""

import datetime

import numpy as np
import pandas as pd

from tsjax.data.grid import to_dates, to_days
from tsjax.data.maturities import maturity_label, parse_maturity
from tsjax.errors import InputError


def _date_index(index: pd.Index) -> pd.DatetimeIndex | None:
    """The index as days, or None if it does not hold dates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    elif index.inferred_type == "string":
        try:
            index = pd.to_datetime(index, format="ISO8601")
        except ValueError:
            return None
    elif not isinstance(index, pd.DatetimeIndex) and not all(
        isinstance(entry, datetime.date) for entry in index
    ):
        return None
    if index.hasnans:
        raise InputError(f"Row {index.isna().argmax()} has no date. Drop it or give it one.")
    return to_dates(to_days(index))


def _numbers(column: pd.Series, label: object) -> np.ndarray:
    if column.dtype.kind in "bcmM":
        raise InputError(f"Column {label} holds {column.dtype} values, not yields. Drop it.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(numbers) & column.notna().to_numpy()).any():
        row, cell = column.index[bad.argmax()], column.iloc[bad.argmax()]
        what = "infinite" if np.isinf(numbers[bad.argmax()]) else f"{cell!r}, not a number"
        raise InputError(
            f"The yield at {str(row).removesuffix(' 00:00:00')} in column {label} is {what}. "
            "Correct it, or use NaN for a missing yield."
        )
    return numbers


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Finite floats or NaN, by increasing date (or row number) and years to maturity."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    if frame.empty:
        raise InputError("The frame is empty. It needs a row a date and a column a maturity.")
    if any(str(label).lower() == "date" for label in frame.columns):
        raise InputError("The dates are in a column. Make them the index, with `set_index`.")
    years = pd.Index([parse_maturity(label) for label in frame.columns])
    if years.has_duplicates:
        twice = years[years.duplicated()][0]
        raise InputError(
            f"Columns {' and '.join(map(repr, frame.columns[years == twice]))} are the same "
            f"maturity, {maturity_label(twice)}. Keep one."
        )
    dates = _date_index(frame.index)
    if dates is not None and dates.has_duplicates:
        raise InputError(
            f"Duplicate date: {dates[dates.duplicated()][0].date()} has more than one row. "
            "Keep one row a date."
        )
    values = np.column_stack([_numbers(column, label) for label, column in frame.items()])
    return pd.DataFrame(values, index=dates, columns=years).sort_index().sort_index(axis=1)
