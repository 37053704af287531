import datetime as dt
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from epiweeks import Week
from support import model_text, shared_data

import epicycle as ec
from epicycle.cli.values import series_from_flag
from epicycle.data.tables import sources
from epicycle.data.tables.mean_year import as_mean_year
from epicycle.data.tables.records import read_records
from epicycle.data.time.dates import single_date
from epicycle.errors import EpicycleWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")

MEAN = [1200.5 + 10 * month for month in range(12)]
ROWS = [(dt.date(year, m + 1, 1), v + 2 * year - 4039) for year in (2019, 2020) for m, v in enumerate(MEAN)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return "t.csv"


def monthly(header="date,rain", row=lambda d, v: f"{d},{v}", rows=ROWS):
    return "\n".join([header, *(row(*each) for each in rows)]) + "\n"


def month_end(day):
    return (pd.Timestamp(day) + pd.offsets.MonthEnd()).date()


def comma(value, thousands=""):
    return f"{value:_}".replace(".", ",").replace("_", thousands)


def days(records):
    return [(str(a)[:10], (b - a) / np.timedelta64(1, "D")) for a, b in zip(records.starts, records.ends, strict=True)]


FORMS = {
    "clean": monthly(),
    "tabs": monthly().replace(",", "\t"),
    "bars": monthly().replace(",", " | "),
    "spaces": monthly().replace(",", "   "),
    "windows": monthly().replace("\n", "\r\n"),
    "old mac": monthly().replace("\n", "\r"),
    "decimal comma": monthly("date;rain", lambda d, v: f"{d};{comma(v)}"),
    "thousands point": monthly("date;rain", lambda d, v: f"{d};{comma(v, '.')}"),
    "thousands space": monthly("date;rain", lambda d, v: f"{d};{comma(v, chr(0xA0))}"),
    "thousands comma": monthly(row=lambda d, v: f'{d},"{v:,}"'),
    "title and notes": "Rain, by month\nStation,12\nYear,2020\n\n" + monthly() + "\nTotal,30132\nSource: us, 2021\n",
    "notes like dates": monthly() + "2021\ntoday\n",
    "empty rows": monthly().replace("\n", ",,\n,,,\n\n"),
    "header again": monthly(rows=ROWS[:12]) + monthly(rows=ROWS[12:]),
    "units row": monthly("date,rain\n,mm"),
    "empty units row": monthly("date,rain\n-,-"),
    "full width": monthly("date,rain（mm）", lambda d, v: f"{d},{v}".replace(".5", "．５")),
    "note of two lines": monthly("date,rain,note", lambda d, v: f'{d},{v},"wet,\nwindy"'),
    "any order": monthly(rows=ROWS[1::2] + ROWS[-2::-2]),
    "spelling": monthly(" DATE , RÁIN  [mm] "),
    "day first": monthly(row=lambda d, v: f"{month_end(d):%d/%m/%Y},{v}"),
    "month first": monthly(row=lambda d, v: f"{month_end(d):%m/%d/%y},{v}"),
    "mid-month": monthly(row=lambda d, v: f"{d:%Y-%m}-15T12:00:00+05:30,{v}"),
    "month names": monthly(row=lambda d, v: f"{d:%B %Y},{v}"),
    "spreadsheet months": monthly(row=lambda d, v: f"{d:%b-%y},{v}"),
    "long dates": monthly(row=lambda d, v: f'"{d:%A, %B} 1st, {d.year}",{v}'),
    "yyyy-mm": monthly(row=lambda d, v: f"{d:%Y-%m},{v}"),
    "yyyymm": monthly(row=lambda d, v: f"{d:%Y%m},{v}"),
    "yyyymmdd": monthly(row=lambda d, v: f"{d:%Y%m%d},{v}"),
    "decimal years": monthly("time,rain", lambda d, v: f"{d.year + (d.month - 1) / 12:.3f},{v}"),
    "excel numbers": monthly(row=lambda d, v: f"{(d - dt.date(1899, 12, 30)).days},{v}"),
    "year and month": monthly("Year,Month,rain", lambda d, v: f"{d.year},{d:%b},{v}"),
    "year, month and day": monthly("Año,Mes,Día,rain", lambda d, v: f"{d.year},{d.month},1,{v}"),
    "months across": "year,"
    + ",".join(f"{d:%b}" for d, _ in ROWS[:12])
    + ",Annual\n"
    + "".join(f"{y}," + ",".join(str(v) for d, v in ROWS if d.year == y) + ",0\n" for y in (2019, 2020)),
    "long": monthly("date,variable,value", lambda d, v: f"{d},wind,3\n{d},rain,{v}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_records(form):
    year = ec.series(saved(FORMS[form]), "rain")
    assert year.values.tolist() == MEAN
    assert (year.rows_used, year.rows_missing) == (24, 0)
    assert days(year.records) == [(str(day), month_end(day).day) for day, _ in ROWS]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding):
    path = saved(monthly("date,Température (°C)"), encoding)
    before = Path(path).read_bytes()
    year = ec.series(path, "temperature")
    assert (year.values.tolist(), year.unit) == (MEAN, "°C")
    assert Path(path).read_bytes() == before


def test_workbooks():
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    for title, factor in (("north", 1), ("south", 2)):
        sheet = book.create_sheet(title)
        for row in [["A title"], [], ["Date", "Rain "], *([day, factor * value] for day, value in ROWS)]:
            sheet.append(row)
    book.save("t.xlsx")
    year = ec.series("t.xlsx", "rain", sheet="North")
    assert (year.values.tolist(), year.records.rows[0]) == (MEAN, 4)
    with pytest.raises(InputError, match=r"north, south.*sheet="):
        ec.series("t.xlsx", "rain")
    with pytest.raises(InputError, match="no sheet 'east'"):
        ec.series("t.xlsx", "rain", sheet="east")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,n\n2020-01-06,1\n2020-01-13,\n2020-02-03,3", [("2020-01-06", 7), ("2020-01-13", 7), ("2020-02-03", 7)]),
        (
            "date,n\n2020-01-31,1\n2020-02-29,2\n2020-06-30,3",
            [("2020-01-01", 31), ("2020-02-01", 29), ("2020-06-01", 30)],
        ),
        ("week ending,n\n2020-01-11,1\n2020-01-18,2", [("2020-01-05", 7), ("2020-01-12", 7)]),
        ("start,end,n\n2020-01-05,2020-01-11,1\n2020-01-12,2020-01-13,2", [("2020-01-05", 7), ("2020-01-12", 2)]),
        ("start,end,n\n2020-01-05,2020-01-12,1\n2020-01-12,2020-01-14,2", [("2020-01-05", 7), ("2020-01-12", 2)]),
        ("t,date,n\n7,2021-01-08,1\n14,2021-01-15,2", [("2021-01-01", 7), ("2021-01-08", 7)]),
        ("year,week,n\n2014,53,1\n2015,1,2", [("2014-12-28", 7), ("2015-01-04", 7)]),
        ("year,week,n\n2015,53,1\n2016,1,2", [("2015-12-28", 7), ("2016-01-04", 7)]),
        ("week,n\n2020-W53,1\n2021-W01,2", [("2020-12-28", 7), ("2021-01-04", 7)]),
        ("epiweek,n\n202001,1\n202002,2", [("2019-12-29", 7), ("2020-01-05", 7)]),
        ("year,doy,n\n2020,365,1\n2020,366,2", [("2020-12-30", 1), ("2020-12-31", 1)]),
        ("date,hour,n\n2020-01-01,1200,1\n2020-01-01,0,2", [("2020-01-01", 0.5), ("2020-01-01", 0.5)]),
        ("year,n\n2019,1\n2020,2", [("2019-01-01", 365), ("2020-01-01", 366)]),
    ],
)
def test_each_row_has_its_own_interval(text, expected):
    assert days(read_records(saved(text), "n")) == expected


def test_plain_times_keep_blank_rows_and_their_line_numbers():
    records = read_records(saved('Title\nweek,n,note\n3,-5,"a\nb"\n\n1,NA\n2,7\n'))
    assert (records.times.tolist(), records.rows.tolist(), records.starts) == ([1, 2, 3], [6, 7, 3], None)
    np.testing.assert_equal(records.values, [np.nan, 7, -5])


def test_a_column_of_temperatures_called_t_is_not_the_time():
    assert read_records(saved("week,T,n\n1,25,5\n2,21,6"), "n").times.tolist() == [1, 2]


def test_a_title_in_brackets_is_not_a_unit():
    assert read_records(saved("Rain at Pune (2019-2020)\n" + monthly()), "rain").unit is None
    assert read_records(saved("rain: monthly total (mm)\n" + monthly()), "rain").unit == "mm"


def test_the_hour_that_repeats_in_autumn():
    hours = pd.date_range("2020-10-24", "2020-10-26", freq="h", tz="Europe/Paris")
    records = read_records(saved("time,n\n" + "".join(f"{hour.isoformat()},{i}\n" for i, hour in enumerate(hours))))
    assert records.values.tolist() == list(range(len(hours)))
    assert (np.diff(records.starts) == np.timedelta64(1, "h")).all()


def test_doubtful_weeks_are_reported():
    path = saved("year,week,n\n2015,1,1\n2015,2,2")
    with pytest.warns(EpicycleWarning, match="row 2.*epiweek=week"):
        assert days(read_records(path))[0] == ("2014-12-29", 7)
    assert days(read_records(path, time="year,epiweek=week"))[0] == (str(Week(2015, 1).startdate()), 7)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("date,n\n03/04/2020,1\n02/05/2020,2", "row 2.*date_order=", {"date_order": "mdy"}, [2, 1]),
        ('t,n\n1,5\n2,"1,234"', "row 3.*decimal=", {"decimal": "."}, [5, 1234]),
        ("t;n\n1;5\n2;1.234", "row 3.*decimal=", {"decimal": ","}, [5, 1234]),
        ("t,n (a),n (b)\n1,5,6\n2,7,8", "2 columns.*column=", {"column": "n (b)"}, [6, 8]),
        ("t,n,n\n1,5,6\n2,7,8", "2 columns.*#2", {"column": "#3"}, [6, 8]),
        ("t,k,n\n1,a,5\n1,b,6\n2,a,7\n2,b,8", "row 3.*where={'k': 'a'}", {"where": {"K": "B"}}, [6, 8]),
        ("t,city,n\n1,a,5\n2,a,6\n3,b,7", "row 4.*where={'city': 'a'}", {"where": {"city": "a"}}, [5, 6]),
        ("t,n\n1,<5\n2,6", "row 2.*missing='<5'", {"missing": "<5"}, [np.nan, 6]),
        ("a,b,n\n2020-01-01,2020-02-02,1\n2020-01-02,2020-02-01,2", "a, b.*time=", {"time": "b"}, [2, 1]),
        ("date,n\n202001,1\n202002,2", "row 2.*month or a week", {"time": "month=date"}, [1, 2]),
        ("x,n\n2,1\n1,2", "with time=", {"time": "x"}, [2, 1]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(text, message, options, expected):
    with pytest.raises(InputError, match=message):
        read_records(saved(text), "n")
    np.testing.assert_equal(read_records("t.csv", **{"column": "n"} | options).values, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("date,rain\n", "holds no table"),
        (monthly("date,snow"), "no column 'rain'.*date, snow"),
        (monthly() + "2020-12-01,4", "row 26.*repeated from row 25"),
        (monthly() + "2021-02-30,4", "row 26.*2021-02-30"),
        (monthly().replace("2019-05-01", ""), "row 6: there is no time"),
        (monthly().replace("1209.5", "1209,5"), "row 3: there are more cells"),
        (monthly().replace("1209.5", '"1209,5"'), "row 3.*decimal comma"),
        (monthly().replace("1209.5", '"1209.5'), "row 3.*quotation mark"),
        (monthly() + "\nday,wind\n2021-01-01,3\n2021-02-01,3", "row 27"),
        ("date,rain\n13/01/2020,1\n01/14/2020,2", "row 3.*month first.*row 2"),
        ("year,week,rain\n2019,52,1\n2019,53,2", "row 3"),
        ("start,end,rain\n2020-01-05,2020-01-01,1\n2020-01-12,2020-01-18,2", "row 2.*the end"),
        (monthly(rows=ROWS[:9]), "season with no data.*October to December"),
        ("month,rain\n1,5\n2,6\n3,7", "not one whole year"),
        ("t,rain\n1,5\n2,6\n4,7", "row 4.*evenly spaced"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        ec.series(saved(text), "rain")


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(sources, "MOST_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        ec.series(saved(monthly()))


def test_missing_values():
    text = "t,n\n1,NA\n2,null\n3,X\n4,\n5,-\n6,-999.0\n7,20\n8,22"
    expected = [np.nan] * 6 + [20, 22]
    np.testing.assert_equal(read_records(saved("Missing values: -999\n" + text), "n").values, expected)
    np.testing.assert_equal(read_records(saved(text), "n", missing=[-999]).values, expected)
    with pytest.warns(EpicycleWarning, match="row 7: -999"):
        np.testing.assert_equal(read_records("t.csv", "n").values, expected)
    assert read_records("t.csv", "n", missing="none").values[5] == -999


def test_a_count_of_99_or_999_among_its_like_is_a_count():
    assert read_records(saved("t,n\n1,3\n2,99\n3,700\n4,999\n5,20"), "n").values.sum() == 1821
    assert read_records(saved("t,n\n1,3\n2,12\n3,40\n4,99\n5,20"), "n").values.sum() == 174


def test_uneven_coverage_does_not_bias_the_mean_year():
    hourly = pd.Series(10.0, pd.date_range("2020-01-01", "2020-12-31 23:00", freq="h"))
    sparse = pd.Series(20.0, pd.date_range("2021-01-01", "2021-12-31", freq="D"))
    assert ec.series(pd.concat([hourly, sparse])).values.tolist() == [15] * 365


def test_pandas_and_xarray_objects():
    column = pd.Series([value for _, value in ROWS], pd.DatetimeIndex([day for day, _ in ROWS], name="time"))
    array = xr.DataArray(column, attrs={"units": "K"})
    frame = column.rename("rain").reset_index()
    for data in (column, column.to_period("M"), column.tz_localize("Asia/Tokyo"), frame, array, pd.Series(MEAN)):
        assert as_mean_year(data).values.tolist() == MEAN
    assert as_mean_year(array.groupby("time.month").mean()).values.tolist() == MEAN
    assert as_mean_year(array).unit == "K"
    with pytest.raises(InputError, match="dimensions"):
        as_mean_year(array.expand_dims(lat=[1, 2]))


def test_model_files_and_flags_take_reading_options():
    saved(monthly("when;city;heat", lambda d, v: f"{d:%d/%m/%Y};A;86,0\n{d:%d/%m/%Y};B;50,0"))
    table = '[series.x]\nfile = "t.csv"\nunit = "degC"\ndate_order = "dmy"\nwhere = { city = "A" }\n'
    text = model_text(["-> I : x * I", "I -> : I"]) + table
    assert ec.r0(ec.loads(text + 'data_unit = "degF"')).value == pytest.approx(30)
    with pytest.warns(EpicycleWarning, match="state no unit and reach 86"):
        ec.loads(text)
    with pytest.raises(InputError, match="'time' must be"):
        ec.loads(text + "time = 3")
    table = series_from_flag("t.csv:heat;where=city=B;date-order=dmy;unit=degF")
    year = ec.series(table.source, **table.options)
    assert (year.values.tolist(), year.unit) == ([50] * 12, "degF")


def test_the_command(cli):
    saved(monthly("date,Rain (mm)").replace("1199.5", "NA"))
    result = cli("series", "t.csv", "--column", "rain", "--json", "--plot", "t.png").json
    assert (result["values"][1:], result["unit"], result["rows_used"], result["rows_missing"]) == (
        MEAN[1:],
        "mm",
        23,
        1,
    )
    assert len(ec.series("t.csv").plot().lines) == 3
    text = cli("series", "t.csv").out
    assert "2019-01-01 to 2020-12-31" in text
    assert "23 used, 1 missing" in text
    assert cli("series", "t.csv", "--column", "snow").code == 2


def test_single_dates():
    for text in ("2005-02-22", "22 February 2005", "Feb 22, 2005", "22/02/2005", dt.date(2005, 2, 22)):
        assert single_date(text) == (np.datetime64("2005-02-22"), True)
    for text in ("02-22", "22 February"):
        assert single_date(text) == (np.datetime64("2001-02-22"), False)
    for text in ("03/04/2020", "2005-02-30", "soon"):
        with pytest.raises(InputError, match=text):
            single_date(text)
    code = "import sys, epicycle.data.time.dates as d; d.single_date('2005-02-22'); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "column", "rows", "total"),
    [
        ("bombay-plague-weekly.csv", "deaths", 52, 9219),
        ("singapore-dengue-weekly.csv", "dengue_cases", 1252, 244317),
        ("formats/cdc-fluview.csv", "ILITOTAL", 1095, 9468903),
        ("formats/singapore-bulletin.xlsx", "Dengue", 52, 15910),
    ],
)
def test_real_weekly_counts(name, column, rows, total):
    records = read_records(shared_data(name), column, sheet=2019 if name.endswith("xlsx") else None)
    assert (len(records.values), records.values.sum()) == (rows, total)
    assert {length for _, length in days(records)} == {7}
    assert (records.starts[1:] == records.ends[:-1]).all()


def test_real_decimal_years():
    records = read_records(shared_data("london-measles-biweekly.csv"), "cases")
    assert {round(length) for _, length in days(records)} == {14}
    assert (records.starts[1:] == records.ends[:-1]).all()


def test_real_weather():
    daily = ec.series(shared_data("formats/ghcn-daily.csv"), "TMAX")
    assert (daily.rows_used, daily.rows_missing, round(np.nanmean(daily.records.values), 2)) == (364, 1, 93.58)
    months = ec.series(shared_data("formats/nasa-power-monthly.csv"), "T2M")
    assert (months.values[[0, 4]].round(3).tolist(), months.unit) == ([26.828, 27.685], "C")
    leap = ec.series(shared_data("formats/open-meteo-hourly.csv"), "temperature_2m")
    assert (leap.rows_used, round(leap.records.values.mean(), 2), leap.unit) == (8784, 11.35, "°C")
    hourly = ec.series(shared_data("formats/inmet-hourly.csv"), "temperatura do ar - bulbo seco, horaria")
    assert (hourly.rows_used, hourly.rows_missing, round(hourly.values.mean(), 2)) == (8548, 212, 21.18)
