"""Tables by group. Each form is written from a known array, and must give that array back."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from support import shared_data

import epicycle as ec
from epicycle.data.axes import Axis
from epicycle.data.tables import sources
from epicycle.data.tables.indexed import read_entries, read_labels, read_series_by_member
from epicycle.errors import EpicycleWarning, InputError

pytestmark = [
    pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning"),
    pytest.mark.usefixtures("in_an_empty_folder"),
]

AGE = Axis("age", ("0-4", "5-14", "15+"))
TOWN = Axis("town", ("Coast", "Hill Town"))
FIPS = Axis("county", ("01001", "01003", "48201"))
FARM = Axis("farm", ("1", "2", "3"))
YEARS = Axis("age", ("0", "1", "2"))
CONTACTS = np.array([[1.5, 2, 3], [4, 5.5, 6], [7, 8, 9.5]])


def saved(text):
    """A slash between spaces ends a line."""
    Path("t.csv").write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
    return "t.csv"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


def dense(source, axes, **options):
    entries = read_entries(source, axes, **options)
    shape = [len(axis) for axis in axes]
    assert entries.places.tolist() == list(range(np.prod(shape)))
    return entries.values.reshape(shape)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1.5,2,3 / 4,5.5,6 / 7,8,9.5", "by place"),
        ("1,5;2;3 / 4;5,5;6 / 7;8;9,5", "by place"),
        ("1,5 2 3 / 4 5,5 6 / 7 8 9,5", "by place"),
        ("# made by numpy for a test / 1.5e+00 2 3 / 4 5.5 6 / 7 8 9.5", "by place"),
        ("Contacts /  / 1.5,2,3 / 4,5.5,6 / 7,8,9.5 /  / Source: a survey, 2020", "by place"),
        (",0,1,2 / 0,1.5,2,3 / 1,4,5.5,6 / 2,7,8,9.5", "by place"),
        ("0,1,2 / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "by place"),
        ('"","V1","V2","V3" / "1",1.5,2,3 / "2",4,5.5,6 / "3",7,8,9.5', "by place"),
        ("X1,X2,X3 / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "by place"),
        (",0,5,15 / 5,4,5.5,6 / 0,1.5,2,3 / 15,7,8,9.5", "as lower age limits"),
        ("X0,X5,X15 / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "as lower age limits"),
        ("0,5,15 / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "as lower age limits"),
        (",,Contact,, / ,,0-4,5-14,15+ / Participant,0-4,1.5,2,3 / ,5-14,4,5.5,6 / ,15+,7,8,9.5", "by label"),
        (",,0-4,5-14,15+ / ,0-4,1.5,2,3 / Participant,5-14,4,5.5,6 / ,15+,7,8,9.5", "by label"),
        (",15+,0-4,5-14 / 5-14,6,4,5.5 / 15+,9.5,7,8 / 0-4,3,1.5,2", "by label"),
        ("Contacts, all, 2020 / age,0-4,5-14,15+ / 0-4,1.5,2,3 / 5-14,4,5.5,6 / 15+,7,8,9.5", "by label"),
        ('"","[0,5)","[5,15)","15+" / "1",1.5,2,3 / "2",4,5.5,6 / "3",7,8,9.5', "'[0,5)' is '0-4'"),
        ('"[0,5)" "[5,15)" "15+" / "[0,5)" 1.5 2 3 / "[5,15)" 4 5.5 6 / "15+" 7 8 9.5', "by label"),
        ("[00,05),[05,15),[15,Inf) / [00,05),1.5,2,3 / [05,15),4,5.5,6 / [15,Inf),7,8,9.5", "age bands"),
        ("15+,0-4,5-14 / 9.5,7,8 / 3,1.5,2 / 6,4,5.5", "same order"),
        ("15+,9.5,7,8 / 0-4,3,1.5,2 / 5-14,6,4,5.5", "same order"),
        ("# 15+ 0-4 5-14 / 9.5 7 8 / 3 1.5 2 / 6 4 5.5", "same order"),
        (",X0.4,X5.14,X15. / 0 to 4,1.5,2,3 / 5_14,4,5.5,6 / 15 and over,7,8,9.5", "'X0.4' is '0-4'"),
        ("X.0.5.,X.5.15.,X.15.Inf. / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "age bands"),
        ("0-5,5-15,15+ / 1.5,2,3 / 4,5.5,6 / 7,8,9.5", "'0-5' is '0-4'"),
        (",0–4,5–14,15+,Total / 0-4,1.5,2,3,6.5 / 5-14,4,5.5,6,15.5 / 15+,7,8,9.5,24.5", "'Total' is left out"),
    ],
)
def test_a_matrix_as_programs_write_it(text, said):
    assert (dense(saved(text), [AGE, AGE]) == CONTACTS).all()
    assert said in read_entries("t.csv", [AGE, AGE]).reading


@pytest.mark.parametrize("axis", [AGE, FIPS, FARM, YEARS, Axis("country", ("NA", "New Zealand", "May"))])
def test_the_order_of_rows_and_columns_does_not_matter(axis):
    frame = pd.DataFrame(CONTACTS, axis.labels, axis.labels).iloc[[2, 0, 1], [1, 2, 0]]
    stacked = frame.rename_axis(index="from", columns="to").stack()
    for separator in ",;\t ":
        for options in ({}, {"index_label": False}, {"index_label": "who"}):
            frame.to_csv("t.csv", sep=separator, **options)
            assert (dense("t.csv", [axis, axis]) == CONTACTS).all()
        stacked.to_csv("t.csv", sep=separator)
        assert (dense("t.csv", [axis, axis], by=["to", "from"]) == CONTACTS.T).all()
    assert (dense(frame, [axis, axis]) == CONTACTS).all()
    assert (dense(stacked, [axis, axis], by=["from", "to"]) == CONTACTS).all()
    assert (dense(xr.DataArray(frame), [axis, axis]) == CONTACTS).all()
    assert (dense(saved("1.5,2,3 / 4,5.5,6 / 7,8,9.5"), [axis, axis]) == CONTACTS).all()
    with pytest.warns(EpicycleWarning, match="more than one order"):
        assert (dense(stacked.reset_index(), [axis, axis]) == CONTACTS).all()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("10 / 20 / 30.5", {}),
        ("10,20,30.5", {}),
        ("people / 10 / 20 / 30,5", {"decimal": ","}),
        ('"","x" / "1",10 / "2",20 / "3",30.5', {}),
        ('"x" / "15+" 30.5 / "0-4" 10 / "5-14" 20', {}),
        (",0 / 15+,30.5 / 0-4,10 / 5-14,20", {}),
        ("15+,30.5 / 0-4,10 / 5-14,20", {}),
        ("15+,0-4,5-14 / 30.5,10,20", {}),
        ("n,band / 30.5,15+ / 10,0-4 / 20,5-14 / 60.5,Total", {}),
        ("Year,2020 / band,2019,2020 / 15+,1,30.5 / 0-4,1,10 / 5-14,1,20", {"column": 2020, "by": "band"}),
        ("sex,band,n / f,15+,30.5 / m,15+,1 / f,0-4,10 / f,5-14,20", {"where": {"sex": "f"}}),
        ("band,n / 15+,30.5 / ?,1 / 0-4,10 / 5-14,20", {"where": {"band": list(AGE.labels)}}),
    ],
)
def test_a_list(text, options):
    assert dense(saved(text), [AGE], **options).tolist() == [10, 20, 30.5]


def test_three_axes_find_their_columns():
    values = np.arange(18).reshape(3, 2, 3) + 0.5
    array = xr.DataArray(values, {"age": list(AGE.labels), "town": list(TOWN.labels), "farm": [1, 2, 3]})
    frame = array.to_series().sample(frac=1, random_state=1).reset_index(name="n").set_axis(list("abcn"), axis=1)
    frame[["n", "c", "a", "b"]].to_csv("t.csv")
    assert (dense("t.csv", [AGE, TOWN, FARM]) == values).all()
    assert 'by = ["a", "b", "c"] is inferred' in read_entries("t.csv", [AGE, TOWN, FARM]).reading
    assert (dense(array.transpose("farm", "age", "town"), [AGE, TOWN, FARM]) == values).all()
    assert (dense(xr.DataArray(values), [AGE, TOWN, FARM]) == values).all()


def test_values_that_look_like_labels():
    rows = "Coast,3,1 / Coast,2,2 / Coast,1,3 / Hill Town,1,4 / Hill Town,2,5 / Hill Town,3,6"
    assert dense(saved(rows), [TOWN, FARM]).tolist() == [[3, 2, 1], [4, 5, 6]]
    one = Axis("farm", ("1",))
    with pytest.raises(InputError, match="2 rows and 2 columns"):  # And never the decimal 1.3.
        read_entries(saved("1 / 1,3"), [one, one])


def test_missing_rows_cost_no_memory():
    axis = Axis("place", tuple(map(str, range(10_000))))
    saved("a,b,c,n / 9999,9999,9999,2 / 0,0,1,3")
    entries = read_entries("t.csv", [axis] * 3, by=list("abc"), complete=False)
    assert (entries.places.tolist(), entries.values.tolist()) == ([1, 10**12 - 1], [3, 2])
    with pytest.raises(InputError, match="no row for place '0', place '0', place '0', nor for 999,999,999,997"):
        read_entries("t.csv", [axis] * 3, by=list("abc"))


def test_workbooks_and_archives():
    matrix = [["Trips"], [], [None, 48201.0, 1001, 1003], [48201, 9.5, 7, 8], [1001, 3, 1.5, 2], [1003, 6, 4, 5.5]]
    path = workbook(trips=matrix, bare=CONTACTS.tolist(), people=[["fips", "n"], [48201.0, 3], ["01001", 1]])
    assert (dense(path, [FIPS, FIPS], sheet="trips") == CONTACTS).all()
    assert "'1001' is '01001'" in read_entries(path, [FIPS, FIPS], sheet="trips").reading
    assert (dense(path, [FIPS, FIPS], sheet="bare") == CONTACTS).all()
    assert read_labels(path, column="fips") == ("48201", "01001")
    assert read_entries(path, [FIPS], column="n", complete=False).values.tolist() == [1, 3]
    with pytest.raises(InputError, match="several tables: trips, bare, people"):
        read_entries(path, [FIPS, FIPS])
    Path("t.gz").write_bytes(gzip.compress("town;n\nhill town;2,5\nCOAST;1\n".encode("utf-16")))
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("README", "These data are free to use.")
        archive.writestr("n.csv", "1\n2.5\n")
    assert dense("t.gz", [TOWN]).tolist() == dense("t.zip", [TOWN]).tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ("1,2 / 3,4", [AGE, AGE], "2 rows and 2 columns of values, but .age, age'. needs 3 and 3"),
        ("age,n / 0,1 / 5,2 / 20,3", [AGE], "is not a label"),
        ("age,n / 0,1 / 5,2", [AGE], "is not a label"),
        ("age,n / 0,1 / 5,2 / 15,3 / 65,4", [AGE], "is not a label"),
        ("1,2,3,4 / 5,6,7,8 / 9,8,7,6 / 5,4,3,2", [AGE, AGE], "4 rows and 4 columns"),
        ("1,2,3 / 4,,6 / 7,8,9", [AGE, AGE], "row 2: the value for age '5-14', age '5-14' is blank"),
        (",5,3 / 4,5,6 / 7,8,9", [AGE, AGE], "row 1: the value for age '0-4', age '0-4' is blank"),
        ("1,2,3 / 4,5,6 / 7,8,inf", [AGE, AGE], "row 3: .*'inf', which is not a number"),
        ("1,2,3 / 4,5,6", [AGE, TOWN], "transposed"),
        (",0-4,5-14,15+ / Coast,1,2,3 / Hill Town,4,5,6", [AGE, TOWN], "transposed"),
        (",Coast,Hill Town / Coast,1,2", [TOWN, TOWN], "no row for town 'Hill Town'"),
        (",Coast / Coast,1 / Hill Town,2", [TOWN, TOWN], "no column for town 'Hill Town'"),
        (",Coast,Hill Town / Coast,1,2 / Coast,3,4", [TOWN, TOWN], "row 3: town 'Coast' is repeated from row 2"),
        (",Coast,Hill Twn / Coast,1,2 / Hill Town,3,4", [TOWN, TOWN], "column 3: 'Hill Twn' .* mean 'Hill Town'"),
        (",0-9,10-19,20+ / 0-9,1,2,3 / 10-19,4,5,6 / 20+,7,8,9", [AGE, AGE], "'0-9' is not a label of age"),
        (",1001,1003 / 1001,1,2 / 1003,3,4", [FIPS, FIPS], "no row for county '48201'"),
        ("1 / 2", [AGE], "2 values without labels, but age has 3"),
        ("name,n / Coast,1 / Hill Twn,2", [TOWN], "row 3: .*'Hill Twn' .* mean 'Hill Town'.* where"),
        ("name,n / Coast,1 / ,2", [TOWN], "row 3: .* blank"),
        ("name,n / Coast,NA / Hill Town,2", [TOWN], "row 2: the value for town 'Coast' is 'NA'"),
        ("name,n / Coast,1", [TOWN], "no row for town 'Hill Town'.* absent"),
        ("name,n / Coast,1,200 / Hill Town,2,300", [TOWN], "row 2: there are more cells"),
        ("name,sex,n / Coast,f,1 / Coast,m,2", [TOWN], 'row 3: town \'Coast\' is repeated from row 2.*"sex" = "f"'),
        ("name,n,m / Coast,1,2 / Hill Town,3,4", [TOWN], "choose the values .*: n, m"),
        ("name,n / A,1 / B,2", [TOWN], "no column with the labels of town"),
        ("age,n / 0-4,1 / 14-May,2 / 15+,3", [AGE], "into a date"),
        ("age,n / 0-4,1 / 5-14,2 / 15-19,3", [AGE], "'15-19' is not a label"),
        ("age,n / [0,5),1 / [5,15),2 / [15,20),3 / [20,25),3", [AGE], r"'\[15,20\)' is not a label"),
        ("code,n / 01,1 / 1,2", [Axis("code", ("01", "001"))], "'1' is not a label"),
        ("code,n / AB,1 / Ab,2", [Axis("code", ("AB", "ab"))], "'Ab' is not a label"),
        ('name,n / "Coast,1 / Hill Town,2', [TOWN], "row 2: a quotation mark"),
        ("", [TOWN], "is empty"),
    ],
)
def test_a_fault_is_named(text, axes, message):
    with pytest.raises(InputError, match=message):
        read_entries(saved(text), axes)


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ("[00,05),[05,15),[15,20) / 1,2,3 / 4,5,6 / 7,8,9", [AGE, AGE], r"'\[15,20\)' is taken for '15\+'"),
        ("00_05,05_15,15_20 / 1,2,3 / 4,5,6 / 7,8,9", [AGE, AGE], r"'15_20' is taken for '15\+'"),
        ("1001,1003,48201 / 4,5,6 / 7,8,9", [FIPS, FIPS], "first row is taken for values"),
        ("0,1,2,3 / 1,1,2,3 / 2,4,5,6 / 3,7,8,9", [FARM, FARM], "taken for labels"),
        (",0,1,2 / 0,1,2,3 / 1,4,5,6 / 2,7,8,9", [FARM, FARM], "matched by place"),
        (",2,1,3 / 1,2,1,3 / 2,5,4,6 / 3,8,7,9", [FARM, FARM], "row numbers"),
        ("1,1,3 / 1,2,6 / 2,1,9", [FARM, FARM], "long table"),
        ("7% / 8% / 9%", [AGE], "Divide by 100"),
        ("-999 / 8 / 9", [AGE], "mark for a missing value"),
    ],
)
def test_a_doubtful_reading_warns(text, axes, message):
    with pytest.warns(EpicycleWarning, match=message):
        assert dense(saved(text), axes).flat[-1] == 9


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("code,n / 01000,1 / NA,2 / 01000,3", {"column": "code"}, ("01000", "NA")),
        ("name / Hill Town / Port of Spain", {"column": "name"}, ("Hill Town", "Port of Spain")),
        ("Town name / Region 1 / Region 2", {"column": "town name"}, ("Region 1", "Region 2")),
        ("Region 1 / Region 2", {}, ("Region 1", "Region 2")),
        ("name / Coast / Capital", {}, ("Coast", "Capital")),
        ("name,n / A,NA / B,2", {}, ("A", "B")),
        ("Name / name,n / ,(km) / A,1 / B,2 / ```", {"column": "name"}, ("A", "B")),
        ("0-4 / 5+", {}, ("0-4", "5+")),
        ("Towns /  / n;who / 1;Coast / 2;Capital /  / From the census", {}, ("Coast", "Capital")),
        ("fips,n / 01001,5 / 01003,6", {}, ("01001", "01003")),
        ('"","[0,5)","5+" / "1",1,2 / "2",3,4', {}, ("[0,5)", "5+")),
        ("state,name / TX,A / OK,B / TX,C", {"column": "name", "where": {"state": "TX"}}, ("A", "C")),
    ],
)
def test_labels_are_text_as_written(text, options, labels):
    assert read_labels(saved(text), **options) == labels


def test_labels_in_doubt():
    for text in ("name,n / A,1 / ,2 / B,3", "name / A /  / B"):
        with pytest.raises(InputError, match="row 3: a label is blank"):
            read_labels(saved(text), column="name")
    with pytest.warns(EpicycleWarning, match="'Total' is left out"):
        assert read_labels(saved("name,n / A,1 / B,2 / Total,3")) == ("A", "B")
    with pytest.warns(EpicycleWarning, match="'Coast' is taken for a label"):
        assert read_labels(saved("Coast / Capital")) == ("Coast", "Capital")
    Path("t.csv").write_bytes("name,n\n北京,1\n".encode("gbk"))
    with pytest.warns(EpicycleWarning, match="code page is a guess"):
        read_labels("t.csv")
    assert read_labels("t.csv", encoding="gbk") == ("北京",)


def weather(axis):
    months = pd.date_range("2019-01-01", periods=24, freq="MS", name="date")
    values = np.random.default_rng(1).uniform(10, 30, (24, len(axis))).round(2)
    return pd.DataFrame(values, months, pd.Index(axis.labels, name="site"))


@pytest.mark.parametrize("axis", [TOWN, FIPS, FARM])
def test_a_series_for_each_member(axis, monkeypatch):
    wide = weather(axis)
    expected = wide.to_numpy().reshape(2, 12, -1).mean(axis=0).T
    wide = wide.iloc[:, ::-1]
    stacked = wide.stack().rename("temp (°C)")
    wide.to_csv("wide.csv")
    stacked.to_csv("long.csv")
    opened, read_bytes = [], sources.read_bytes
    monkeypatch.setattr(sources, "read_bytes", lambda path, most: opened.append(path) or read_bytes(path, most))
    for source in ("wide.csv", "long.csv", wide, stacked, xr.DataArray(wide)):
        np.testing.assert_allclose([year.values for year in read_series_by_member(source, [axis])], expected)
    assert len(opened) == 2
    last = read_series_by_member("long.csv", [axis], column="temp", by="site")[-1]
    alone = ec.series("long.csv", "temp", where={"site": axis.labels[-1]})
    assert (last.values.tolist(), last.unit) == (alone.values.tolist(), "°C")


def test_series_over_two_axes_with_months_as_columns():
    rows = [
        f"{town},{age},{','.join([str(10 * t + a)] * 12)}"
        for a, age in enumerate(AGE.labels)
        for t, town in enumerate(TOWN.labels)
    ]
    saved(" / ".join(["town,age,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec", *rows]))
    years = read_series_by_member("t.csv", [TOWN, AGE], by=["town", "age"])
    assert [year.values[0] for year in years] == [0, 1, 2, 10, 11, 12]


def test_faults_of_series_name_the_member_and_warn_once():
    wide = weather(FIPS)
    with pytest.raises(InputError, match="no column for county '48201'"):
        read_series_by_member(wide.iloc[:, :2], [FIPS])
    with pytest.raises(InputError, match="no row for county '48201'"):
        read_series_by_member(wide.iloc[:, :2].stack(), [FIPS], by="site")
    wide.iloc[3] = -999
    with pytest.warns(EpicycleWarning, match=r"county '01001'.* 2 more such") as given:
        read_series_by_member(wide.stack(), [FIPS], by="site")
    assert len(given) == 1
    wide.iloc[[3, 15], 0] = np.nan
    with pytest.warns(EpicycleWarning, match="-999"):
        [holed, *_] = read_series_by_member(wide, [FIPS])
    with pytest.raises(InputError, match=r"county '01001'.* no data in any year"):
        ec.load("dengue-temperature", series={"temperature": holed})


def test_published_tables_agree_with_pandas():
    counties, trips = shared_data("commuting/texas-counties.csv"), shared_data("commuting/texas-commuting.csv")
    county = Axis("county", read_labels(counties, column="fips"))
    entries = read_entries(trips, [county, county], column="flow", by=["home", "work"], complete=False)
    frame = pd.read_csv(trips, dtype={"home": str, "work": str}).pivot(index="home", columns="work", values="flow")
    expected = frame.reindex(index=county.labels, columns=county.labels).to_numpy().ravel()
    assert entries.places.tolist() == np.flatnonzero(np.isfinite(expected)).tolist()
    assert (entries.values == expected[entries.places]).all()
    age, home = Axis("age", read_labels(shared_data("contacts/uk-population.csv"))), shared_data("contacts/uk-home.csv")
    assert (dense(home, [age, age]) == np.loadtxt(home, delimiter=",")).all()


def test_lower_age_limits_in_a_long_table():
    entries = read_entries(saved("lower.age.limit,population / 15,800 / 0,50 / 5,150"), [AGE])
    assert entries.values.tolist() == [50, 150, 800]
    assert "as lower age limits, '15' is '15+'" in entries.reading
