import math

import pytest

TREASURY = 'Date,"6 Mo","10 Yr"\n03/16/2021,4.10,5.00\n03/15/2021,4.00,N/A\n03/13/2021,3.9,4.9\n'


@pytest.fixture
def convert(run, tmp_path, monkeypatch):
    """Run the command in a folder that holds in.csv. Returns its status and standard error."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(TREASURY)

    def convert(arguments):
        status, out, err = run("convert", *arguments.split())
        assert out == ""
        return status, err

    return convert


def test_values_stay_as_quoted_and_weekends_are_kept(convert, tmp_path):
    status, said = convert("in.csv --out new/out.csv")
    assert status == 0
    assert "par yields with semi-annual coupons, kept as quoted" in said
    expected = "date,6M,10Y\n2021-03-13,3.9,4.9\n2021-03-15,4,\n2021-03-16,4.1,5\n"
    assert (tmp_path / "new" / "out.csv").read_text() == expected


@pytest.mark.parametrize(
    ("option", "zero"),
    [
        ("--zero", 200 * math.log(1.02)),
        ("--quote annual", 100 * math.log(1.04)),
        ("--quote zero", 4),
    ],
)
def test_zero_yields_on_request(convert, tmp_path, option, zero):
    convert(f"in.csv --out out.csv {option} --start 2021-03-15 --end 2021-03-15 --maturities 6M")
    header, row = (tmp_path / "out.csv").read_text().split()
    assert header == "date,6M"
    assert float(row.split(",")[1]) == pytest.approx(zero, abs=1e-12)


def test_joining_and_resampling(convert, tmp_path):
    (tmp_path / "more.csv").write_text("DATE,DGS2\n2021-03-15,4.4\n2021-03-16,=1+1\n")
    _, said = convert("in.csv more.csv --out out.csv --frequency monthly --missing =1+1")
    assert "has yields only up to 2021-03-16" in said
    assert (tmp_path / "out.csv").read_text() == "date,6M,2Y,10Y\n2021-03-31,4.1,4.4,5\n"


def test_no_text_from_the_file_reaches_the_output(convert, tmp_path):
    (tmp_path / "in.csv").write_text("date,=SUM(A1) 1Y,@note\n2021-03-15,3,=1+1\n2021-03-16,4,\n")
    convert("in.csv --out out.csv")
    assert (tmp_path / "out.csv").read_text() == "date,1Y\n2021-03-15,3\n2021-03-16,4\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv --out old.csv", "absent.csv: No such file"),
        (". --out old.csv", "Is a directory"),
        ("in.csv --out .", "is a folder"),
        ("in.csv --out ./in.csv", "would overwrite the input"),
        ("in.csv --out link.csv", "would overwrite the input"),
        ("in.csv --out old.csv --maturities 7Y", "no 7Y yields"),
        ("in.csv --out old.csv --start 2030", "No dates lie between"),
        ("in.csv --out old.csv --units decimal", "--units percent"),
    ],
)
def test_bad_input_gives_one_message_and_changes_nothing(convert, tmp_path, arguments, message):
    (tmp_path / "old.csv").write_text("old")
    (tmp_path / "link.csv").symlink_to("in.csv")
    status, said = convert(arguments)
    assert status == 2
    assert message in said
    assert said.count("\n") == 1
    assert (tmp_path / "old.csv").read_text() == "old"
    assert (tmp_path / "in.csv").read_text() == TREASURY
