"""One small made-up table, written in every way that the reader should understand."""

import pytest

from tsjax.errors import InputError

DATES = ["2021-03-12", "2021-03-15", "2021-03-16"]
YIELDS = {"6M": [1.5, 1.25, -0.75], "10Y": [2.5, 3.0, 3.125]}
CLEAN = "date,6M,10Y\n2021-03-12,1.5,2.5\n2021-03-15,1.25,3\n2021-03-16,-0.75,3.125\n"
BODY = CLEAN.partition("\n")[2]
ROWS = list(zip(DATES, *YIELDS.values(), strict=True))


def table(header, row):
    return "\n".join([header, *(row.format(*cells, i=i) for i, cells in enumerate(ROWS, 1))]) + "\n"


LAYOUTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table("date,6M,10Y", '{0},"{1}","{2}"').replace(".", ","),
    "bars and commas": table("date|6M|10Y", "March {0}, 2021|{1}|{2}")
    .replace("2021-03-", "")
    .replace(".", ","),
    "markdown": table("| date | 6M | 10Y |\n|---|---|---|", "| {0} | {1} | {2} |"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "percent signs": table("date,6M,10Y", "{0},{1}%,{2} %"),
    "unicode minus": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "accountant's minus": CLEAN.replace("-0.75", "(0.75)"),
    "blanks": table("Yields of the month\n\nObservation date 6 Mo 10 years", "{0}  {1} {2}"),
    "blanks from numpy": table("# made up\n# date 6M 10Y", "{0} {1} {2}"),
    "blanks from R": table('"6M" "10Y"', '"{0}" {1} {2}'),
    "blanks with flags": table("date 6M 10Y status", "{0} {1} {2} A"),
    "blanks with times": table("date 6M 10Y", "{0} 16:00:00 {1} {2}"),
    "blanks with month names": table("Date 6M 10Y", "{0} {1} {2}").replace("2021-03-", "2021 Mar "),
    "title and footer": f"Last 5 years\n2021\n\n{CLEAN}\nAverage,0.7,2.9\nSource: 1 bank\n",
    "date of release": f"2021-04-01\nAs of,2021-04-01\n{CLEAN}",
    "comments and a repeated header": CLEAN.replace("2021-03-15", "# 1,2\ndate,6M,10Y\n2021-03-15"),
    "row numbers": table(",date,6M,10Y", "{i},{0},{1},{2}"),
    "blank columns": table(",date,,6M,10Y,", ",{0},,{1},{2},"),
    "dates last": table("10Y,6M,date", "{2},{1},{0}"),
    "a second column of dates": table("updated,date,6M,10Y", "2021-04-01,{0},{1},{2}"),
    "flags": table("date,6M,6M,10Y,10Y flag", "{0},{1},p,{2},1"),
    "units below the header": f"date,6M,10Y\n,%,%\n{BODY}",
    "metadata": f"Title,6-month yield,10-year yield\nDecimals,2,2\nID,V121,V122\n{BODY}",
    "heading on two lines": f'date,"6\nmonths","10\nyears"\n{BODY}',
    "spread and forward": table("date,6M,10Y,10Y-3M,5y5y,Fwd 10Y", "{0},{1},{2},1,2,3"),
    "real beside nominal": table("date,6M,10Y,10Y real", "{0},{1},{2},1"),
    "group headings": table(",Spot,,Forward,\ndate,6M,10Y,6M,10Y", "{0},{1},{2},7,8"),
    "zero beside par": table("date,6M zero,10Y zero,6M par,10Y par", "{0},{1},{2},7,8"),
    "bare years": f"date,0.5,10\n{BODY}",
    "bare months, named": f"Maturity (months),6,120\n{BODY}",
    "bare months in the title": f"Yields by maturity in months\ndate,X6,X120\n{BODY}",
    "French": f"Taux en % par an\nDate;6 mois;10 ans\n{BODY.replace(',', ';')}",
    "year, month and day": table("Year,Month,Day,6M,10Y", "{0},{1},{2}").replace("1-03-", "1,3,"),
    "dates across": "Tenor,2021-03-12,2021-03-15,2021-03-16\n6M,1.5,1.25,-0.75\n10Y,2.5,3,3.125\n",
    "long": table("date,tenor,yield", "{0},6M,{1}\n{0},10Y,{2}"),
    "long with bare years": table(",date,maturity,value,n", "{i},{0},0.5,{1},7\n1{i},{0},10,{2},7"),
    "long with unheaded years": table("date,n,y", "{0},0.5,{1}\n{0},10,{2}"),
    "long with coded years": table("date,id,value", "{0},Y0.5,{1}\n{0},Y10,{2}"),
    "numbers in words": f"date,Six-month,Ten years\n{BODY}",
    "ranges and fractions": table("date,6M,10Y,1-3 years,1/2 year", "{0},{1},{2},7,8"),
    "long with a kind": table(
        "Date;D0;D1;Value", "{0};spot;6M;{1}\n{0};spot;10J;{2}\n{0};forward;6M;9"
    ),
    "long with two values": table("date,term,spot,forward", "{0},6M,{1},8\n{0},10Y,{2},9"),
    "long under a title": table("Up to 10 years,,\ndate,id,x", "{0},6M,{1}\n{0},10Y,{2}"),
    "sections": '"SERIES"\n"id","label"\n"A.6M.X","6 month"\n\n"OBSERVATIONS"\n'
    + table('"date","A.6M.X","A.10YR.X"', '"{0}","{1}","{2}"'),
}
ENCODINGS = {
    "utf-8-sig": "date,6M,10Y",
    "utf-16": "date,6M,10Y",
    "utf-16-le": "date,6M,10Y",
    "utf-16-be": "date,6M,10Y",
    "utf-32": "date,6M,10Y",
    "cp1252": "Fecha,6 meses,10 años",
    "cp1251": "Дата,6 месяцев,10 лет",
    "cp932": "基準日,6ヶ月,10年",
    "gb18030": "日期,6个月,10年",
    "cp949": "일자,6개월,10년",
}


def check(frame):
    assert list(frame.index.strftime("%Y-%m-%d")) == DATES
    assert frame.to_dict("list") == YIELDS


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    check(read(LAYOUTS[name]))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(read, encoding):
    check(read(f"{ENCODINGS[encoding]}\n{BODY}".encode(encoding)))


def test_aligned_columns_with_blanks_for_gaps(read):
    frame = read("date          6M    10Y\n2021-03-12         2.50\n2021-03-15  1.25   3.00\n")
    assert frame.fillna(0).to_dict("list") == {"6M": [0, 1.25], "10Y": [2.5, 3]}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2021/3/15 20210316", "2021-03-15 2021-03-16"),
        ("15/03/2021 16/03/2021", "2021-03-15 2021-03-16"),
        ("15/03/21 16/03/21", "2021-03-15 2021-03-16"),
        ("3/15/21 3/16/21", "2021-03-15 2021-03-16"),
        ("01.03.2021 02.03.2021", "2021-03-01 2021-03-02"),
        ("97-03-03 97-03-04", "1997-03-03 1997-03-04"),
        ("15-Mar-65 16MAR1965", "1965-03-15 1965-03-16"),
        ("March_15th,_2021 Tue,_16_Mar_2021", "2021-03-15 2021-03-16"),
        ("15._März_2021 16_de_marzo_de_2021", "2021-03-15 2021-03-16"),
        ("2021-03-15T23:00:00-05:00 3/16/2021_12:00_AM", "2021-03-15 2021-03-16"),
        ("44270 44271.5", "2021-03-15 2021-03-16"),
        ("H31.4.30 令和元年5月1日", "2019-04-30 2019-05-01"),
        ("2021年3月15日 2021年3月16日", "2021-03-15 2021-03-16"),
        ("2021-W10 2021W11", "2021-03-12 2021-03-19"),
        ("202001 202002", "2020-01-31 2020-02-29"),
        ("2020-01 2020M2", "2020-01-31 2020-02-29"),
        ("Jan-20 févr._2020", "2020-01-31 2020-02-29"),
        ("2020:12 01/2021", "2020-12-31 2021-01-31"),
        ("2020Q4 Q1_2021", "2020-12-31 2021-03-31"),
        ("2020:4 2021:1", "2020-12-31 2021-03-31"),
        ("2020 2021", "2020-12-31 2021-12-31"),
    ],
)
def test_dates(read, written, meant):
    rows = [f"{date.replace('_', ' ')};{3 + i}" for i, date in enumerate(written.split())]
    frame = read("\n".join(["date;1Y", *rows]))
    assert list(frame.index.strftime("%Y-%m-%d")) == meant.split()


@pytest.mark.parametrize(
    "mark", ["", ".", "-", "..", "NA", "n/a", "#N/A", "ND", "NaN", "null", "-999.99", "-99", "9999"]
)
def test_marks_for_missing(read, mark):
    frame = read(CLEAN.replace("1.25", mark))
    assert frame.fillna(0).to_dict("list") == YIELDS | {"6M": [1.5, 0, -0.75]}


@pytest.mark.parametrize(
    ("code", "label", "quote"),
    [
        ("RIFLGFCM03_N.B", "3M", "par"),
        ("H15/H15/RIFSGFSW04_N.B", "4W", "discount"),
        ("SVENY07", "7Y", "zero"),
        ("SVENPY07", "7Y", "par"),
        ("DGS6MO", "6M", "par"),
        ("GS10", "10Y", "par"),
        ("DTB3", "3M", "discount"),
        ("TB3MS", "3M", "discount"),
        ("DTB1YR", "1Y", "discount"),
        ("FEDFUNDS", "1D", "simple"),
        ("BC_30YEAR", "30Y", "par"),
        ("YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_2Y3M", "27M", "zero"),
        ("BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R10XX.R.A.A._Z._Z.A", "10Y", "annual"),
        ("BBSIS.D.I.ZAR.ZI.EUR.S1311.B.A604.R02XX.R.A.A._Z._Z.A", "2Y", "par-annual"),
        ("BD.CDN.5YR.DQ.YLD", "5Y", "par"),
        ("26 WEEKS BANK DISCOUNT", "6M", "discount"),
        ("Twenty-five year par yield", "25Y", "par"),
        ("5-year constant maturity", "5Y", "par"),
        ("5Y spot (annually compounded)", "5Y", "annual"),
        ("5Y (semi-annual compounding)", "5Y", "semiannual"),
    ],
)
def test_headings_give_maturity_and_quote(read, code, label, quote):
    expected = read(table(f"date,{label}", "{0},{2}"), quote=quote)
    assert read(table(f"date,{code}", "{0},{2}")).equals(expected)
    assert read(table(f"Series ID: {code}\n\nDATE VALUE", "{0} {2}")).equals(expected)


def test_a_lone_column_can_be_named_by_its_file(read):
    assert list(read(table("DATE,VALUE", "{0},{2}"), name="DGS5")) == ["5Y"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1.25", "1.2.5"), r"'1.2.5' at row 3, column B \('6M'\) is not a finite"),
        (CLEAN.replace("1.25", "inf"), "'inf' at row 3, column B"),
        (CLEAN.replace("1.25", "1_2"), "'1_2' at row 3, column B"),
        (table("date,6M,10Y", "{0},{1}*,{2}"), r"'1.5\*' at row 2, column B"),
        (LAYOUTS["dates across"].replace("1.25", "?!"), "column C, row 2"),
        (CLEAN.replace("03-15", "02-30"), "'2021-02-30' at row 3, column A is not a date"),
        (CLEAN.replace("2021-03-15", "Monday"), "'Monday' at row 3, column A is not a date"),
        (CLEAN.replace("2021-03-15", ""), "row 3, column A is not a date"),
        (CLEAN.replace("2021-03-12", "2O21-03-12"), "row 2, column A is not a date"),
        (CLEAN.replace("2021-03-16", "2021-03-166"), "row 4, column A is not a date"),
        (CLEAN.replace("03-16", "03-12"), "Duplicate date: 2021-03-12 is in both row 2 and row 4"),
        (LAYOUTS["long"] + "2021-03-15,6M,2\n", "Duplicate date: 2021-03-15"),
        (CLEAN.replace("1.25", "1,25"), "4 cells in row 3, but 3 in the header"),
        (CLEAN.replace(",", " ").replace("1.25 ", ""), "Row 3 has 2 cells where most have 3"),
        (CLEAN + "date,1Y,5Y\n2021-03-17,1,2\n", "row 5, column A .* a second table"),
        (table("date,6M,10Y,note", '{0},{1},{2},"a'), "Line 2 opens a quotation mark"),
        (f"Forward curve\n{CLEAN}", "forward rates: '6M', '10Y'"),
        (BODY, "No column holds yields of a known maturity"),
        ("date,6M,10Y\n", "No column of dates"),
        ("date,6M\n2021-03-12,NA\n", "No row holds both"),
        (" \n", "empty"),
        ("<!DOCTYPE html><html><body>Busy</body></html>", "web page"),
        ('{"observations": []}', "JSON"),
        (b"\x1f\x8b\x08\x00", "Unpack"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "cannot be opened"),
        (b"\xd0\xcf\x11\xe0 cut short", "cannot be opened"),
        (b"PAR1 cut short", "cannot be opened"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=rf"yields\.csv: .*{message}"):
        read(text)
