"""What a fit takes from a table. The samples hold 3 cases a day, so each count is thrice the length of its interval."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from epicycle.data.tables.records import read_records
from epicycle.errors import EpicycleWarning, InputError
from epicycle.inference.observations import evenly_spaced, observations
from epicycle.model.calendar import Calendar

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")

TABLES = ROOT / "tests" / "faults" / "tables"
DAYS = Calendar("day", 365.0)
LEAP_YEAR = 1 / 365 + 1e-9
"""A leap year has the length of any other in the model's time."""


def taken(source, column="cases", calendar=DAYS, cumulative=None, **reading):
    return observations(read_records(source, column, **reading), calendar, (), None, None, cumulative, "poisson")


def dated(days, counts, name="cases"):
    return pd.DataFrame({"date": [str(dt.date(2021, 1, 1) + dt.timedelta(int(day))) for day in days], name: counts})


def assert_three_a_day(rows, first, count, rel=1e-9):
    assert rows.counts == pytest.approx(3 * (rows.ends - rows.starts), rel=rel)
    assert (rows.first, len(rows.counts)) == (pytest.approx(first), count)


@pytest.mark.parametrize(
    ("name", "column", "time", "first", "count"),
    [
        ("week-numbers", "cases", None, 0, 12),
        ("year-dot-month", "cases", "month=date", 0, 12),
        ("weekendingdate", "cases", None, 2, 12),
        ("sdate-edate", "ALL_INF", None, 3, 12),
        ("sdate-edate", "ALL_INF", "EDATE", 3, 12),
        ("cumulative", "cumulative_cases", None, 2, 11),
        ("week-cell", "total", None, 2, 12),
        ("interval-label", "cases", "time_period", 2, 12),
        ("weekofyear", "total_cases", None, 0, 104),
    ],
)
def test_samples(name, column, time, first, count):
    assert_three_a_day(taken(TABLES / f"{name}.csv", column, time=time), first, count)


def test_months_with_short_years():
    assert_three_a_day(taken(TABLES / "yy-mon.csv"), 0, 24, LEAP_YEAR)


@pytest.mark.parametrize(
    ("name", "message", "count"),
    [("year-dot-month", "month or a week", 12), ("daily-then-weekly", "row 32: the spacing changes", 40)],
)
def test_samples_that_need_a_guess(name, message, count):
    with pytest.warns(EpicycleWarning, match=message):
        assert_three_a_day(taken(TABLES / f"{name}.csv"), 0, count)


def test_week_53_under_january():
    with pytest.warns(EpicycleWarning, match="2021 has no week 53"):
        rows = taken(TABLES / "week-53-of-next-year.csv")
    assert "5 rows, first 2020-12-14 to 2020-12-20, last 2021-01-11 to 2021-01-17, weekly," in rows.taken


def test_numbers_without_a_year():
    months = pd.DataFrame({"month": [11, 12, 1, 2, 3], "cases": [90, 93, 93, 84, 93]})
    assert_three_a_day(taken(months), 304, 5)
    assert_three_a_day(taken(months.assign(month=["Nov", "Dec", "Jan", "Feb", "Mar"])), 304, 5)
    assert_three_a_day(taken(pd.DataFrame({"Semana": [51, 52, 1, 2], "cases": 21})), 350, 4)
    assert_three_a_day(taken(pd.DataFrame({"time (weeks)": [1, 2, 3], "cases": 21})), 0, 3)
    for labels in (["Week 1", "Week 2", "Week 3"], ["W01", "W02", "W03"]):
        assert_three_a_day(taken(pd.DataFrame({"x": labels, "cases": 21}), time="x"), 0, 3)
    with pytest.warns(EpicycleWarning, match='model.s time in days.*time="week=period"'):
        taken(pd.DataFrame({"period": [1, 2, 3], "cases": 21}))
    in_weeks = taken(pd.DataFrame({"day": [7, 14, 21], "cases": 21}), calendar=Calendar("week", 52.0))
    assert in_weeks.ends == pytest.approx([1, 2, 3])
    with pytest.warns(EpicycleWarning, match="7 weeks apart.*call the column t"):
        taken(pd.DataFrame({"week": [7, 14, 21], "cases": 21}))


@pytest.mark.parametrize(
    ("days", "counts", "first"),
    [
        ([*range(14), *range(20, 60, 7)], [3] * 14 + [21] * 6, 0),
        ([*range(0, 42, 7), *range(42, 56)], [21] * 6 + [3] * 14, 0),
        ([*range(6, 48, 7), *range(42, 56)], [21] * 6 + [3] * 14, 0),
        ([*range(14), *range(14, 56, 7)], [3] * 20, 0),
    ],
    ids=["weeks by their ends", "weeks first", "weeks first, by their ends", "one day in seven"],
)
def test_a_change_of_spacing(days, counts, first):
    with pytest.warns(EpicycleWarning, match="the spacing changes"):
        assert_three_a_day(taken(dated(days, counts)), first, 20)


def test_a_few_days_and_then_many_weeks():
    with pytest.warns(EpicycleWarning, match="the spacing changes"):
        assert_three_a_day(taken(dated([*range(4), *range(4, 354, 7)], [3] * 4 + [21] * 50)), 0, 54)
    with pytest.warns(EpicycleWarning), pytest.raises(InputError, match="evenly spaced"):
        evenly_spaced(read_records(TABLES / "daily-then-weekly.csv"), None, None)


def test_mondays_that_hold_the_weekend():
    days = [day for day in range(42) if day % 7 < 5]
    assert_three_a_day(taken(dated(days, 3)), 0, 30)
    with pytest.warns(EpicycleWarning, match="row 6: the spacing is uneven, and counts just after"):
        taken(dated(days, [3 if day % 7 else 9 for day in days]))


@pytest.mark.parametrize(("name", "since"), [("week", 1), ("t", "01-02"), ("step", 1)])
def test_a_curve_keeps_the_unit_of_its_rows(name, since):
    records = read_records(pd.DataFrame({name: [1, 2, 3, 4], "n": [1, 5, 9, 2]}))
    assert evenly_spaced(records, since, None).tolist() == [5, 9, 2]


def test_running_totals():
    days = np.array([0, 1, 2, 3, 6, 7, 8, 9, 10])
    table = dated(days, 500 + 3 * days)
    with pytest.warns(EpicycleWarning, match="only rises.*cumulative=True"):
        assert taken(table).counts[0] == 500
    assert taken(table, cumulative=False).counts[0] == 500
    assert_three_a_day(taken(table, cumulative=True), 0, 8)
    for totals in ([30, 33, 36, 0, 42, 45, 48], [30, 33, 36, 3, 6, 9, 12]):
        with pytest.warns(EpicycleWarning, match="row 4: the running total 'cases' falls"):
            assert_three_a_day(taken(dated(range(7), totals), cumulative=True), 0, 5)
    with pytest.warns(EpicycleWarning, match="named like a running total, but it falls"):
        taken(dated(range(4), [3, 9, 2, 1], "casos_acumulados"), None)


def test_rates():
    with pytest.warns(EpicycleWarning, match="not whole numbers, such as 0.74"):
        taken(TABLES / "rates-not-counts.csv")
    with pytest.warns(EpicycleWarning, match="named like a rate"):
        taken(dated(range(3), [4, 9, 2], "cases per 100,000"), None)


def test_the_command(cli):
    dated(range(0, 84, 7), range(21, 273, 21)).to_csv("t.csv", index=False)
    options = "--observe", "cases", "--estimate", "per_day", "--starts", 1, "--no-intervals", "--json"
    run = cli("fit", TABLES / "steady.toml", "t.csv", "--cumulative", *options)
    assert run.json["parameters"]["per_day"]["value"] == pytest.approx(3, rel=1e-4)
    assert [line for line in run.err.splitlines() if line.startswith(("Read", "Warning"))] == [run.json["taken"]]
    assert "11 rows, first 2021-01-08 to 2021-01-14, last 2021-03-19 to 2021-03-25, weekly" in run.json["taken"]
