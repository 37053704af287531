"""Tables in the layouts of real exports. Each holds the same made-up values, so the right reading is known."""

import bz2
import datetime as dt
import gzip
import logging
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import ROOT, model_text

import epicycle as ec
from epicycle.data.tables import sources
from epicycle.data.tables.records import read_records
from epicycle.errors import EpicycleWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")

TABLES = ROOT / "tests" / "faults" / "tables"
YEAR = [9.1, 9.6, 12.3, 16.6, 21.2, 25.0, 26.9, 26.4, 23.7, 19.4, 14.8, 11.0]
MONTHS = [(dt.date(year, month, 1), value) for year in (2019, 2020) for month, value in enumerate(YEAR, 1)]
MONDAYS = [dt.date(2018, 1, 1) + dt.timedelta(7 * week) for week in range(104)]
SIX_DAYS = dt.timedelta(6)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return "t.csv"


def monthly(header, row=lambda d, v: f"{d},{v}"):
    return "\n".join([header, *(row(*each) for each in MONTHS)]) + "\n"


def weekly(header, row):
    """`row` gets the Monday, the year and the number of an ISO week. The count is the week's place."""
    return "\n".join([header, *(f"{row(d, *d.isocalendar()[:2])},{n}" for n, d in enumerate(MONDAYS))]) + "\n"


def epoch(day, hours_ahead=0):
    return (day - dt.date(1970, 1, 1)).days * 86400 - 3600 * hours_ahead


def joined(cells, separator=","):
    return separator.join(map(str, cells))


def first_days(records):
    return records.starts.astype("datetime64[D]").tolist()


@pytest.mark.parametrize(
    ("name", "column", "time", "expected"),
    [
        ("value-comma-flag.csv", "TMP", None, YEAR),
        ("station-text.txt", "tmax", None, YEAR),
        ("header-rows-cp932.csv", "平均気温(℃)", None, YEAR),
        ("weeks-as-columns.csv", "Betose", None, range(2, 106, 2)),
        ("kw-weeks.csv", "Anzahl", "#1", range(1, 53)),
        ("month-average-label.csv", "#1", "year=Year,month=Statistics", YEAR),
        ("month-average-label.csv", "#1", None, YEAR),
        ("epoch-milliseconds.csv", "mean", "system:time_start", YEAR),
        ("epoch-milliseconds.csv", "mean", None, YEAR),
        ("month-13-annual.csv", "tm_mes", None, YEAR),
        ("season-and-week.csv", "cases", None, range(1, 53)),
        ("two-degree-signs.csv", "VALUE", None, np.add(YEAR, 51)),
        ("no-header.csv", "#2", "#1", YEAR),
    ],
)
def test_samples(name, column, time, expected):
    assert ec.series(TABLES / name, column, time=time).values == pytest.approx(list(expected))


MONTHLY = {
    "year.month": monthly("date,n", lambda d, v: f"{d:%Y.%m},{v}"),
    "year.month as a float": monthly("date,n", lambda d, v: f"{d.year + d.month / 100:g},{v}"),
    "year.month unpadded": monthly("period,n", lambda d, v: f"{d.year}.{d.month},{v}"),
    "year,month": monthly("date;n", lambda d, v: f"{d:%Y,%m};{v}"),
    "month.year": monthly("Monat;n", lambda d, v: f"{d:%m.%Y};{v}"),
    "yy-Mon": monthly("month,n", lambda d, v: f"{d:%y-%b},{v}"),
    "year_month": monthly("date,n", lambda d, v: f"{d:%Y_%m},{v}"),
    "M01": monthly("Year,Period,n", lambda d, v: f"{d:%Y,M%m},{v}" + f"\n{d.year},M13,18" * (d.month == 12)),
    "numbered names": monthly("year,month,n", lambda d, v: f"{d:%Y,%m - %B},{v}"),
    "Portuguese": monthly("data,n", lambda d, v: f"{d:%Y%m%d},{v}"),
    "Korean": monthly("연도,월,n", lambda d, v: f"{d.year}년,{d.month}월,{v}"),
    "seconds": monthly("time,n", lambda d, v: f"{epoch(d)},{v}"),
    "seconds, named dt": monthly("dt,n", lambda d, v: f"{epoch(d)},{v}"),
    "nanoseconds": monthly("timestamp,n", lambda d, v: f"{epoch(d) * 10**9},{v}"),
    "midnight in Tokyo": monthly("date,n", lambda d, v: f"{epoch(d, 9) * 1000},{v}"),
    "merged years": monthly("year,month,n", lambda d, v: f"{d.year if d.month == 1 else ''},{d:%b},{v}"),
    "annual row": monthly("year,month,n", lambda d, v: f"{d:%Y,%m},{v}" + f"\n{d.year},Jahr,18" * (d.month == 12)),
    "month 13": monthly("date,n", lambda d, v: f"{d:%Y%m},{v}" + f"\n{d.year}13,216" * (d.month == 12)),
    "bare year": monthly("date,n", lambda d, v: f"{d.year},216\n" * (d.month == 1) + f"{d:%Y-%m},{v}"),
    "seasons": monthly("season,month,n", lambda d, v: f"{(y := d.year - (d.month < 7))}-{y + 1},{d:%b},{v}"),
    "years across": "month,2019,2020\n" + "".join(f"{d:%b},{v},{v}\n" for d, v in MONTHS[:12]),
    "dates across": f"name,lat,{joined(d for d, _ in MONTHS)}\nn,1.5,{joined(YEAR * 2)}\nm,2.5,{joined([0] * 24)}",
    "codes across": f"name,{joined(f'{d:%Y.%m}' for d, _ in MONTHS)}\nn,{joined(YEAR * 2)}\nm,{joined([0] * 24)}",
    "short months across": f"name,{joined(f'{d:%b-%y}' for d, _ in MONTHS)}\nn,{joined(YEAR * 2)}",
    "names above": monthly("Year,Month,n\nlocal,first,mean", lambda d, v: f"{d:%Y,%m},{v}"),
    "groups above": monthly(",weather,\ndate,n,rain", lambda d, v: f"{d},{v},0"),
    "parts below": monthly("date,n,,rain\n,,flag,", lambda d, v: f"{d},{v},8,0"),
    "logger": monthly("TIMESTAMP,RECORD,n\nTS,RN,Deg C\n,,Avg", lambda d, v: f"{d},1,{v}"),
    "aligned blanks": monthly(
        "year month  rain     n", lambda d, v: f"{d.year} {d.month:5} {d.month % 2 or '':5} {v:5}"
    ),
    "padded with NULs": monthly("date,place,n", lambda d, v: f"{d},Pune\0,{v}"),
}


@pytest.mark.parametrize("form", MONTHLY)
def test_months(form):
    records = read_records(saved(MONTHLY[form]), "n")
    assert list(zip(first_days(records), records.values, strict=True)) == MONTHS


ENDS = ("WeekEnd", "week_ending_date", "W/E", "End of week", "fecha_fin", "Date de fin", "Wochenende", "weekendingdate")
WEEKLY = {name: weekly(f"{name},n", lambda d, y, w: d + SIX_DAYS) for name in ENDS} | {
    "numbered last days": weekly("week,date,n", lambda d, y, w: f"{w},{d + SIX_DAYS}"),
    "packed last days": weekly("MESS_DATUM_ENDE,n", lambda d, y, w: f"{d + SIX_DAYS:%Y%m%d}"),
    "von, bis": weekly("von,bis,n", lambda d, y, w: f"{d:%d.%m.%Y},{d + SIX_DAYS:%d.%m.%Y}"),
    "unnamed pair": weekly("b,a,n", lambda d, y, w: f"{d + SIX_DAYS},{d}"),
    "range": weekly("period,n", lambda d, y, w: f"{d:%d/%m/%Y} - {d + SIX_DAYS:%d/%m/%Y}"),
    "range in words": weekly("week,n", lambda d, y, w: f"{d:%d %b %Y} to {d + SIX_DAYS:%d %b %Y}"),
    "packed range": weekly("week,n", lambda d, y, w: f"{d:%Y%m%d}-{d + SIX_DAYS:%Y%m%d}"),
    "short years first": weekly("date,n", lambda d, y, w: f"{d:%y-%m-%d}"),
    "short years last": weekly("date,n", lambda d, y, w: f"{d:%d-%m-%y}"),
    "yyyyddd": weekly("date,n", lambda d, y, w: f"{d:%Y%j}"),
    "with a clock": weekly("date,n", lambda d, y, w: f"{d:%d/%m/%Y} 00:00"),
    "year.week": weekly("date,n", lambda d, y, w: f"{y}.{w:02}"),
    "year-week": weekly("date,n", lambda d, y, w: f"{y}-{w:02}"),
    "week/year": weekly("semaine,n", lambda d, y, w: f"{w:02}/{y}"),
    "French": weekly("x,n", lambda d, y, w: f"{y}-S{w:02}"),
    "German": weekly("x,n", lambda d, y, w: f"KW {w}/{y}"),
    "Chinese": weekly("x,n", lambda d, y, w: f"{y}年第{w}周"),
    "merged years": weekly("Jahr,KW,n", lambda d, y, w: f"{y if w == 1 else ''},KW {w}"),
    "seasons": weekly("Saison,Woche,n", lambda d, y, w: f"{y - (w < 27)}/{y + 1 - (w < 27)},{w}"),
    "weeks across": f"year,{joined(f'W{w}' for w in range(1, 53))}\n2018,{joined(range(52))}\n"
    f"2019,{joined(range(52, 104))}",
}


@pytest.mark.parametrize("form", WEEKLY)
def test_weeks(form):
    records = read_records(saved(WEEKLY[form]), "n")
    assert (first_days(records), records.values.tolist()) == (MONDAYS, list(range(104)))
    assert (records.ends - records.starts == np.timedelta64(7, "D")).all()


def test_days_as_columns():
    rows = [f"2019,1,{joined(range(31))}", f"2019,2,{joined(range(31, 59))},,,"]
    records = read_records(saved("\n".join([f"year,month,{joined(range(1, 32))}", *rows])))
    assert records.values.tolist() == list(range(59))
    assert first_days(records)[-1] == dt.date(2019, 2, 28)


@pytest.mark.parametrize("form", ["{:%d-%b}", "{:%b-%d}"])
def test_days_of_a_month_are_not_years(form):
    records = read_records(saved("date,n\n" + "".join(f"{form.format(d)},1\n" for d in MONDAYS[:12])))
    assert [(d.month, d.day) for d in first_days(records)] == [(d.month, d.day) for d in MONDAYS[:12]]


def test_decimal_years_of_two_digits_are_not_months():
    records = read_records(saved(monthly("time,n", lambda d, v: f"{d.year + (d.month - 0.5) / 12:.2f},{v}")))
    assert first_days(records) == [day for day, _ in MONTHS]


def test_merged_cells_of_a_workbook():
    book = openpyxl.Workbook()
    for row in [["Year", "Month", "Temperature (°F)", None], [None, None, "max", "min"]]:
        book.active.append(row)
    for day, value in MONTHS:
        book.active.append([day.year if day.month == 1 else None, day.month, value + 5, value])
    book.save("t.xlsx")
    for column in ("min", "Temperature (°F) min"):
        year = ec.series("t.xlsx", column)
        assert (year.values.tolist(), year.unit, year.rows_used) == (YEAR, "°F", 24)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (monthly("year,month,n", lambda d, v: f"{d:%Y,%m},{v}") + "2020,13,14", "row 26.*not the total or the mean"),
        ("year,week,n\n2021,51,1\n2021,52,1\n2021,53,1", "row 4.*2021 has no week 53"),
        ("year,month,n\n2019,10,1\n,11,1\n,12,1\n,1,1", "row 5"),
        ("season,week,n\n" + "".join(f"2017/18,{w},1\n" for w in range(1, 53)), "where in a season the new year"),
        (monthly("date,n", lambda d, v: f'{d},"0{v * 10:03.0f},1"'), "row 2.*flag"),
        ("date,n\n2021.01,1\n2021.02,2\n2021.03,3", "month or a week"),
        ("t,population,n\n1,10,5\n1,20,6\n2,10,7\n2,20,8", "is repeated"),
        ("t,pop,codigo,n\n1,10,7,5\n1,20,8,6\n2,10,7,7\n2,20,8,8", "where={'codigo': '7'}"),
        (monthly("date,n", lambda d, v: f'{d},"{v},E"'), "row 2.*flag"),
        ("x,Jan,Feb,Mar,Jan,Feb,Mar\nn,1,2,3,4,5,6", "months as columns, and some of them twice"),
        ("t,n,unit\n1,5,°F\n2,6,°C", "several series"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_records(saved(text), "n")


def test_advice_names_the_place():
    with pytest.raises(InputError, match=r"where={'NOM_USUEL': 'VALCLAIR'}"):
        ec.series(TABLES / "told-apart-by-number.csv", "TM")


def test_weeks_round_new_year():
    with pytest.warns(EpicycleWarning, match="row 5: week 1 is taken as that of 2019"):
        records = read_records(saved("year,week,n\n2018,50,1\n2018,51,2\n2018,52,3\n2018,1,4\n2019,2,5"))
    assert first_days(records) == MONDAYS[49:54]
    path = saved("year,week,n\n2018,51,1\n2018,52,2\n2018,1,3\n2018,2,4\n2018,3,5")
    with pytest.warns(EpicycleWarning, match="season=COLUMN"):
        read_records(path)
    assert first_days(read_records(path, time="season=year,week")) == MONDAYS[50:55]


def test_epidemiological_weeks_called_se():
    records = read_records(saved("Año,SE,n\n" + "".join(f"2021,{week},1\n" for week in range(1, 21))), "n")
    assert first_days(records)[:2] == [dt.date(2021, 1, 3), dt.date(2021, 1, 10)]


def test_traces_of_rain():
    text = "RH = Rain (in 0.1 mm) (-1 for <0.05 mm)\n\nYYYYMMDD,RH\n20190101,-1\n20190102,12"
    records = read_records(saved(text), "RH")
    assert (records.values.tolist(), records.unit) == ([0, 12], "0.1 mm")


def test_many_rows_of_few_values():
    values = np.arange(10_050) % 7 / 4
    records = read_records(saved("t,n\n" + "".join(f"{t},{value or ''}\n" for t, value in enumerate(values))), "n")
    np.testing.assert_equal(records.values, np.where(values == 0, np.nan, values))


def test_flags_of_quality():
    text = 'DATE,TMP\n2019-01-01,"-0012,1"\n2019-01-02,"+9999,9"\n2019-01-03,"+0500,3"\n2019-01-04,"+0100,A"'
    np.testing.assert_equal(read_records(saved(text), "TMP").values, [-1.2, np.nan, np.nan, 10])
    assert read_records(saved("t;p\n1;1013,2\n2;1009,8"), "p").values.tolist() == [1013.2, 1009.8]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        *((name, "degF") for name in ("temp_F", "tempF", "tmpf", "TMAX.f", "air_fahrenheit", "Temperature, F")),
        ("t2m_k", "K"),
        ("tmean_tenths_c", "0.1 degC"),
        ("TX (tenths of °C)", "0.1 °C"),
        ("Температура (°С)", "°C"),
        ("Temperature (°F) at noon", "°F"),
        ("rain_mm", "mm"),
        ("precip_in", "inch"),
        ("rh_pct", "%"),
        *((name, None) for name in ("cases_f", "hepatitis_c", "moved_in", "Temperature (max)")),
    ],
)
def test_units_in_names(header, unit):
    assert read_records(saved(monthly(f'date,"{header}"'))).unit == unit


@pytest.mark.parametrize(
    "remark",
    [
        "TG   : mean temperature in 0.1 &#176;C",
        "24-28 TG   : Mean temperature in 0.1 °C",
        "# TG : Etmaalgemiddelde temperatuur (in 0.1 graden Celsius) / Daily mean temperature",
    ],
)
def test_tenths_in_a_remark(remark):
    path = saved(f"{remark}\n\n" + monthly("DATE,TG", lambda d, v: f"{d:%Y%m%d},{v * 10:.0f}"))
    assert slots(ec.series(path, "TG"), "degC") == pytest.approx(YEAR)
    with pytest.raises(InputError, match=r"states the unit 0\.1"):
        ec.series(path, "TG", unit="degC")


def test_a_unit_for_the_whole_table():
    path = saved("Units: Degrees Fahrenheit\n" + monthly("Date,Value,Stations", lambda d, v: f"{d},{v},4"))
    assert [read_records(path, name).unit for name in ("Value", "Stations")] == ["Degrees Fahrenheit", None]


def slots(data, unit):
    text = model_text(["-> I : x * I", "I -> : I"]) + f'[series.x]\nunit = "{unit}"\n'
    return ec.loads(text).with_series(x=data).series_data[0].values


@pytest.mark.parametrize(
    ("name", "column", "celsius"), [("tenths.txt", "TG", YEAR), ("temp-F-suffix.csv", "temp_F", np.subtract(YEAR, 15))]
)
def test_r0_is_that_of_the_same_temperatures_in_celsius(name, column, celsius):
    model = ec.load(TABLES / "spring.toml")
    found = ec.r0(model.with_series(temperature=ec.series(TABLES / name, column))).value
    assert found == pytest.approx(ec.r0(model.with_series(temperature=list(celsius))).value, rel=1e-3)


def test_totals_of_rain_become_rates():
    lengths = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
    for time in ("date", "month"):
        rows = (f"{'2019-' * (time == 'date')}{month},{2 * days}\n" for month, days in enumerate(lengths, 1))
        assert slots(ec.series(saved(f"{time},rain_mm\n" + "".join(rows))), "mm/day") == pytest.approx([2] * 12)
    inches = ec.series(saved("date,rain (in)\n" + "".join(f"{day},7\n" for day in MONDAYS)))
    assert slots(inches, "mm/day") == pytest.approx([25.4] * 52)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(("cp1251", name) for name in ("Температура", "Заболевшие", "ВЛАЖНОСТЬ", "Число больных")),
        *(("gb18030", name) for name in ("平均气温", "病例", "相对湿度", "死亡人数")),
        *(("cp949", name) for name in ("평균기온", "확진자", "상대습도", "사망")),
        *(("cp932", name) for name in ("平均気温", "患者数")),
        *(("cp1252", name) for name in ("Précipitations", "Fälle", "Óbitos", "Precipitação")),
        ("cp1250", "Wilgotność względna"),
        ("cp1253", "Θερμοκρασία"),
    ],
)
def test_code_pages(encoding, name):
    path = saved(monthly(f"date,{name}"), encoding)
    assert read_records(path, name).column == name
    if encoding != "cp1250":
        assert read_records(path).column == name


def test_totals_whose_spacing_changes():
    days = [dt.date(2017, 1, 1) + dt.timedelta(day) for day in range(365)] + MONDAYS
    with pytest.warns(EpicycleWarning, match="row 367: the spacing changes"):
        slots(ec.series(saved("date,rain_mm\n" + "".join(f"{day},7\n" for day in days))), "mm/day")


def test_a_degree_sign_tells_chinese_from_korean():
    path = saved(monthly("date,place,n (°C)", lambda d, v: f"{d},北京,{v}"), "gb18030")
    assert read_records(path, "n").unit == "°C"


def test_one_stray_byte_in_utf8():
    Path("t.csv").write_bytes(monthly("date,place,n (°C)", lambda d, v: f"{d},Zürich,{v}").encode() + b"Caf\xe9")
    assert read_records("t.csv", "n").unit == "°C"


def test_archives(monkeypatch):
    content = monthly("date,n").encode()
    for pack in (gzip.compress, bz2.compress, lzma.compress):
        Path("t.z").write_bytes(pack(content))
        assert ec.series("t.z").values.tolist() == YEAR
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in {"README": "Ours.", "a.csv": content, "b.csv": monthly("date,m"), "._a.csv": content}.items():
            archive.writestr(name, text)
    assert ec.series("t.zip", "n").values.tolist() == ec.series("t.zip", sheet="b.csv").values.tolist() == YEAR
    assert ec.series(TABLES / "export.zip", "cases").rows_used == 24
    with pytest.raises(InputError, match=r"a\.csv, b\.csv.*sheet="):
        ec.series("t.zip")
    Path("cut.gz").write_bytes(gzip.compress(content)[:-20])
    with pytest.raises(InputError, match="cannot be unpacked"):
        ec.series("cut.gz")
    monkeypatch.setattr(sources, "MOST_BYTES", 1000)
    Path("big.gz").write_bytes(gzip.compress(content * 10))
    for name in ("big.gz", "t.zip"):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            ec.series(name, "n")


def test_one_line_says_what_was_taken(cli, caplog):
    path = saved(monthly("date,temp_C"))
    extent = "24 rows, first 2019-01-01 to 2019-01-31, last 2020-12-01 to 2020-12-31, monthly, in degC"
    line = f"Read 'temp_C' from t.csv: {extent}"
    run = cli("check", TABLES / "spring.toml", "--series", f"temperature={path}:temp_C", "--json")
    assert run.json
    assert [each for each in run.err.splitlines() if each.startswith(("Read", "Warning"))] == [line]
    assert ec.series(path).taken == line
    caplog.clear()
    with caplog.at_level(logging.INFO, "epicycle.tables"):
        ec.loads(model_text(["-> I : x * I", "I -> : I"]) + '[series.x]\nfile = "t.csv"')
    assert caplog.messages == [line]
    assert cli("series", "t.csv:temp_C", "--json").json["values"] == YEAR
