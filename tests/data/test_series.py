import pytest

from tsjax.data.series import read_series
from tsjax.errors import InputError


@pytest.fixture
def read(tmp_path, notes):
    def read(text):
        (tmp_path / "rate.csv").write_text(text)
        series = read_series(tmp_path / "rate.csv", notify=notes.append)
        return list(zip(series.index.astype(str), series, strict=True))

    return read


def test_irregular_dates_blanks_and_repeats(read):
    text = "DATE,RATE\n2019-09-18,-0.5\n2014-06-11,1\n2015-01-01,.\n2016-01-01,\n2014-06-11,1.0\n"
    assert read(text) == [("2014-06-11", 0.01), ("2019-09-18", -0.005)]


@pytest.mark.parametrize("header", ["date,bound\n", ""])
def test_one_row(read, header):
    assert read(f"{header}2009-01-01,0\n") == [("2009-01-01", 0)]


def test_a_constant_near_zero_is_percent_with_a_note(read, notes):
    rows = read("date,r\n" + "".join(f"{year}-01-01,0.1\n" for year in range(2000, 2020)))
    assert {rate for _, rate in rows} == {0.001}
    assert any("Check" in note for note in notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a,b\n2001-01-31,1,2\n", "rate.csv: It has 2 columns of numbers: 'a', 'b'"),
        ("date,a\n2001-01-31,1\n2001-01-31,2\n", "2001-01-31 has both 1 and 2"),
        ("rate\n1.5\n2.5\n", "column of dates"),
        ("date,a\n2001-01-31,\n", "both a date and a rate"),
        ("date,a\n2001-01-31,-999\n", "Every rate"),
        ("date,a\n2001-01-31,1\n2001-02-28,low\n", "'low' at row 3"),
        ("date,a\n2001-01-31,325\n", "basis points"),
        ("date,a\n2001,0.03\n2008,0.02\n2014,-0.001\n2019,-0.005\n", "look like decimals"),
        ("", "empty"),
    ],
)
def test_errors(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_real_files(real_data):
    deposit = read_series(real_data / "macro" / "ecb_deposit_rate.xlsx", notify=None)
    assert (deposit.name, deposit["2021-01-01"], deposit.max()) == ("ECBDFR", -0.005, 0.04)
    for name in ("fred_dgs10.csv", "fred_dtb6.txt"):
        assert read_series(real_data / "downloads" / name, notify=None).between(-0.01, 0.2).all()
    with pytest.raises(InputError, match="not a rate"):
        read_series(real_data / "macro" / "CPIAUCSL.csv", notify=None)
