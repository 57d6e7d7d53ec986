"""What is inferred is reported, and what is ambiguous is refused until an option settles it."""

import numpy as np
import pandas as pd
import pytest

from tsjax.data import read_yields
from tsjax.data.reader import sheet
from tsjax.errors import InputError


def csv(header, *rows):
    days = pd.bdate_range("2021-03-15", periods=len(rows)).date
    return "\n".join([f"date,{header}", *(f"{d},{r}" for d, r in zip(days, rows, strict=True))])


def test_day_or_month_first(read):
    text = "date,1Y\n01/02/2021,3\n01/03/2021,4\n01/04/2021,5\n"
    with pytest.raises(InputError, match=r"--date-order dmy for 2021-02-01 or --date-order mdy"):
        read(text)
    assert list(read(text, date_order="dmy").index.month) == [2, 3, 4]
    with pytest.raises(InputError, match="not a date in the order mdy"):
        read(text.replace("01/04", "13/04"), date_order="mdy")


@pytest.mark.parametrize("header", ["1,2,5", "3,6,12", "y6,y12,y24"])
def test_months_or_years(read, header):
    text = csv(header, "3,4,5", "3,4,6")
    with pytest.raises(InputError, match=r"months or years\. Pass --maturity-unit"):
        read(text)
    last = int(header.replace("y", "").split(",")[-1])
    assert read(text, maturity_unit="years").columns[-1] == f"{last}Y"
    assert read(text, maturity_unit="months").columns[-1] in (f"{last}M", f"{last // 12}Y")


def test_a_date_column_called_month_gives_no_unit(read):
    with pytest.raises(InputError, match="months or years"):
        read("Month,1,2\n2021-01,3,4\n2021-02,3,5\n")


def test_rounded_years_are_whole_months(read):
    assert list(read(csv("0.08,0.167,0.3", "3,4,5", "3,4,6"))) == ["1M", "2M", "0.3Y"]


def test_percent_or_decimal_near_zero(read):
    text = csv("3M,2Y", "0.02,0.11", "0.03,0.14", "0.01,0.12")
    with pytest.raises(InputError, match=r"percent or decimals\. Pass --units"):
        read(text)
    assert read(text, units="percent").iloc[0, 0] == 0.02
    assert read(text, units="decimal").iloc[0, 0] == 2
    assert read(f"Percent a year\n{text}").iloc[0, 0] == 0.02


def test_evident_decimals(read, notes):
    text = csv("3M,10Y", "0.0312,0.0451", "0.0314,0.0455", "0.0311,0.0452")
    assert read(text).iloc[0].tolist() == [3.12, 4.51]
    assert any("Units: decimal" in note for note in notes)
    with pytest.raises(InputError, match="gives its units as percent, but"):
        read(f"Yields (%)\n{text}")
    with pytest.raises(InputError, match="--units"):  # one odd mark does not make them percent
        read(text.replace("0.0314", "-1"))
    assert read(text.replace("0.0314", "-1"), missing=-1).iloc[0, 0] == 3.12


def test_basis_points(read):
    text = csv("3M,10Y", "-99,999", "314,455")
    with pytest.raises(InputError, match="percent or basis points"):
        read(text)
    assert read(f"In basis points\n{text}").iloc[0].tolist() == [-0.99, 9.99]
    with pytest.raises(InputError, match="'1,050' at row 2"):
        read(text.replace("999", '"1,050"'), units="bp")


def test_percent_passed_as_decimals(read):
    with pytest.raises(InputError, match="too large for --units decimal"):
        read(csv("1Y", "3", "4"), units="decimal")


def test_two_columns_for_one_maturity(read):
    text = csv("DTB3,DGS3MO,DGS1", "3,4,5", "3,4,6")
    with pytest.raises(InputError, match=r"3M: 'DTB3' \(B\) and 'DGS3MO' \(C\).*--columns"):
        read(text)
    for columns in ("dgs*", "C,D", ["DGS3MO", "DGS1"]):
        assert read(text, columns=columns, quote="zero").iloc[0].tolist() == [4, 5]
    with pytest.raises(InputError, match="No column is called 'DGS2'"):
        read(text, columns="DGS2")


def test_two_curves_in_a_long_table(read):
    rows = [
        f"2021-03-{day},{area},1Y,{y}" for day in (15, 16) for area, y in (("UK", 3), ("US", 4))
    ]
    text = "\n".join(["date,area,tenor,value", *rows])
    with pytest.raises(InputError, match="'1Y UK' and '1Y US'"):
        read(text)
    assert read(text, columns="US")["1Y"].tolist() == [4, 4]


def test_columns_can_be_given_maturities(read):
    text = csv("short,long", "3,4", "3,5")
    assert list(read(text, columns="short=3M,C=30")) == ["3M", "30Y"]
    assert list(read(text.partition("\n")[2], columns="B=3M,C=1Y")) == ["3M", "1Y"]
    with pytest.raises(InputError, match="maturity of 'short' is not known"):
        read(text, columns="short")


def test_date_column(read):
    text = "date,settled,1Y\n2021-03-15,2021-03-17,3\n2021-03-16,2021-03-18,4\n"
    assert read(text).index[0].day == 15
    assert read(text, date_column="settled").index[0].day == 17


def test_everything_inferred_or_left_out_is_reported(read, notes):
    rows = [f"3/{day}/21,3,-999,4,7" for day in (12, 13, 15, 16)]
    read("\n".join(["Date,DGS1,DGS2,DGS5,Count", *rows, "3/17/21,3,4", "Total,1,2,3,4"]))
    for expected in (
        "in the order mdy",
        "no date: row 7 ('Total')",
        "lack their last yields: row 6",
        "no maturity: 'Count'",
        "Missing: -999",
        "'DGS1' is 1Y",
        "Units: percent",
        "Frequency: daily",
        "par yields with semi-annual coupons, bootstrapped",
        "1 Saturdays and Sundays",
    ):
        assert expected in "\n".join(notes)


def test_a_first_row_without_a_date_is_reported(read, notes):
    read(csv("1Y,2Y", "3.1,4", "3.2,4", "3.3,4").replace("2021-03-15", ""))
    assert "  Left out, having no date: row 2." in notes


def test_series_of_one_name_are_not_merged_by_columns(read):
    rows = [f"2021-03-{day},DGS1,{area},3" for day in (15, 16) for area in ("UK", "US")]
    with pytest.raises(InputError, match="Two columns hold 1Y"):
        read("\n".join(["date,id,area,value", *rows]), columns="DGS1")


def test_an_outlier_is_kept_and_reported(read, notes):
    assert read(csv("1Y", "4.3", "435", "4.4")).iloc[1, 0] == 435
    assert any("435.00% at 1Y on 2021-03-16" in note for note in notes)


def test_text_from_a_file_cannot_act_on_the_terminal(read, notes):
    read(csv("1Y,\x1b[2Jx", "3,1", "4,1"))
    assert "\\x1b[2Jx" in "".join(notes)
    assert "\x1b" not in "".join(notes)


def test_maturities_are_chosen_after_bootstrapping(read):
    text = csv("DGS1,DGS5,DGS10", "1,3,5", "1,3,6")
    assert read(text, maturities=[10]).equals(read(text)[["10Y"]])


def test_a_series_without_yields_on_the_dates(read):
    text = csv("1Y,2Y", "3,", "4,", "4,5")
    assert list(read(text, end="2021-03-16")) == ["1Y"]
    with pytest.raises(InputError, match="no 2Y yields on these dates"):
        read(text, end="2021-03-16", maturities="1Y,2Y")


def test_svensson_parameters_give_any_maturity(read):
    text = csv("BETA0,BETA1,BETA2,BETA3,TAU1,TAU2,SVENY01", *["5,-2,0,0,1,-999.99,3.7"] * 2)
    assert read(text).to_dict("list") == {"1Y": [3.7, 3.7]}
    assert read(text, maturities="2Y").iloc[0, 0] == pytest.approx(5 - (1 - np.exp(-2)))


def test_files_join_by_date(read):
    joined = read(csv("1Y", "3", "4"), csv("1Y,5Y", ",5", "4,6", "4.5,7"))
    assert joined.to_dict("list") == {"1Y": [3, 4, 4.5], "5Y": [5, 6, 7]}
    with pytest.raises(InputError, match=r"1Y, and they differ: on 2021-03-16"):
        read(csv("1Y", "3", "4"), csv("1Y", "3", "4.01"))
    with pytest.raises(InputError, match=r"quoted as discount .* but as par"):
        read(csv("DGS3MO", "3", "4"), csv("DTB3", "", "", "5"))


def test_files_join_by_period(read):
    starts = "date,1Y\n2021-01-01,3\n2021-02-01,4\n2021-03-01,5\n"
    ends = "date,2Y\n202101,6\n202102,7\n202103,8\n"
    assert read(starts, ends).to_numpy().tolist() == [[3, 6], [4, 7], [5, 8]]
    daily = csv("5Y", "1", "2", "9")
    with pytest.raises(InputError, match=r"differ in frequency.*--frequency monthly"):
        read(starts, daily)
    assert read(starts, daily, frequency="monthly").iloc[-1].tolist() == [5, 9]


@pytest.mark.parametrize("option", ["units", "quote", "frequency", "date_order", "encoding"])
def test_unknown_values_of_options(read, option):
    with pytest.raises(InputError, match=r"Unknown .*'other'"):
        read(csv("1Y", "3", "4"), **{option: "other"})


@pytest.mark.parametrize("limit", ["BYTES", "ROWS", "COLUMNS", "CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(sheet, f"MAX_{limit}", 2)
    with pytest.raises(InputError, match=f"{limit.lower()}, past the limit of 2"):
        read(csv("1Y,2Y", "3,4", "4,5", "5,6"))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(50 * sheet.MAX_BYTES)  # sparse
    with pytest.raises(InputError, match="50,000,000,000 bytes"):
        read_yields(tmp_path / "huge.csv")
