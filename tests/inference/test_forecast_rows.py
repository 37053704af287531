"""The rows of a forecast go on as the calendar does. pandas is the oracle for the dates."""

import numpy as np
import pandas as pd
import pytest
from support import build

from epicycle.errors import EpicycleWarning, InputError
from epicycle.inference.forecasting_rows import known_and_held_out, last_days, rows_ahead, values_at
from epicycle.inference.study import study_of


def rows_in(unit="day", **columns):
    size = len(next(iter(columns.values())))
    tables = {"initial": {"I": 1}, "observations": {"cases": "poisson(count(f0))"}}
    model = build(["I -> R : I"], head=f'time_unit = "{unit}"', **tables)
    return study_of(model, pd.DataFrame({"cases": np.arange(size) % 3, **columns})).rows


def days(first, last, frequency):
    return pd.date_range(first, last, freq=frequency).strftime("%Y-%m-%d").tolist()


def dates_ahead(rows, until, every=None):
    ahead, _ = rows_ahead(rows, until, every)
    assert ahead.starts[0] >= rows.ends[-1]
    return last_days(ahead, ahead.ends)


@pytest.mark.parametrize("unit", ["day", "week", "month", "year"])
def test_weeks_and_months_go_on_through_a_leap_year(unit):
    weekly = rows_in(unit, week_ending=days("2023-10-07", "2023-12-16", "W-SAT"))
    assert dates_ahead(weekly, "2025-01-11") == days("2023-12-23", "2025-01-11", "W-SAT")
    assert dates_ahead(weekly, "2024-01-02", "2 weeks") == ["2023-12-30", "2024-01-13"]
    monthly = rows_in(unit, date=days("2023-01-01", "2023-11-01", "MS"))
    assert dates_ahead(monthly, "2025-03-01") == days("2023-12-01", "2025-03-31", "ME")
    assert dates_ahead(monthly, "2024-03-01", "day") == days("2023-12-01", "2024-03-01", "D")


def test_quarters_years_and_hours():
    quarterly = rows_in(date=days("2022-01-01", "2023-07-01", "QS"))
    assert dates_ahead(quarterly, "2024-02-01") == ["2023-12-31", "2024-03-31"]
    assert dates_ahead(rows_in("year", year=[2020, 2021, 2022]), "2024-06-01") == ["2023-12-31", "2024-12-31"]
    twice_a_day = rows_in(date=pd.date_range("2024-02-27", periods=4, freq="12h"))
    assert dates_ahead(twice_a_day, "2024-02-29") == ["2024-02-29T12:00:00", "2024-03-01T00:00:00"]


def test_months_from_the_end_of_a_week_keep_their_day():
    weekly = rows_in(week_ending=days("2023-12-01", "2024-01-30", "W-TUE"))
    assert dates_ahead(weekly, "2024-03-15", "month") == ["2024-02-29", "2024-03-30"]


def test_a_length_in_the_models_unit_keeps_to_real_days():
    daily = rows_in(date=days("2024-02-01", "2024-02-10", "D"))
    assert dates_ahead(daily, "2024-12-28", 7) == days("2024-02-17", "2024-12-28", "W-SAT")


def test_blank_and_missing_rows_change_no_spacing():
    weeks = days("2024-01-06", "2024-03-02", "W-SAT")
    del weeks[4], weeks[4]
    rows = rows_in(week_ending=weeks, cases=[3, 1, 4, 1, 5, None, None])
    assert dates_ahead(rows, "2024-03-09") == ["2024-02-24", "2024-03-02", "2024-03-09"]


def test_a_survey_on_one_day_of_each_week_stays_so():
    mondays = days("2024-01-01", "2024-02-05", "W-MON")
    ahead, length = rows_ahead(rows_in(start=mondays, end=mondays), "2024-02-19", None)
    assert (length, [ahead.describe(0), ahead.describe(1)]) == ("1 day", ["2024-02-12", "2024-02-19"])


def test_plain_times():
    ahead, length = rows_ahead(rows_in(t=[0.1, 0.2, 0.3]), 0.6, None)
    assert (ahead.ends, length) == (pytest.approx([0.4, 0.5, 0.6]), "0.1 days")
    assert last_days(ahead, ahead.ends) is None
    assert rows_ahead(rows_in(t=[1, 2, 3]), "9", "week")[0].ends.tolist() == [10]
    assert rows_ahead(rows_in(t=[1, 2, 3]), "01-05", None)[0].ends == pytest.approx([4, 5])


def test_numbered_months_have_no_leap_year():
    ahead, _ = rows_ahead(rows_in(month=[8, 9, 10, 11]), 5 * 365, None)
    lengths = np.tile(pd.date_range("2001-01-01", periods=12, freq="MS").days_in_month, 5)
    assert ahead.ends == pytest.approx(np.cumsum(lengths)[11:])


def test_uneven_rows_show_the_guess():
    ends = days("2024-01-01", "2024-01-31", "D")
    rows = rows_in(start=[ends[k] for k in (0, 10, 20)], end=[ends[k] for k in (9, 19, 30)])
    with pytest.warns(EpicycleWarning, match="taken as 10 days each"):
        assert dates_ahead(rows, "2024-02-10") == ["2024-02-10"]


def test_a_week_is_known_once_its_last_day_is():
    rows = rows_in(date=days("2024-01-07", "2024-02-25", "W-SUN"))
    assert [len(known_and_held_out(rows, day)[0]) for day in ("2024-01-26", "2024-01-27", "01-28")] == [2, 3, 3]
    known, held_out = known_and_held_out(rows, "2024-02-10")
    weeks, _ = rows_ahead(known, "2024-03-09", None)
    np.testing.assert_array_equal(values_at(weeks, held_out)[:, 0], [2, 0, 1, np.nan])
    assert np.isnan(values_at(rows_ahead(known, "2024-03-09", 14)[0], held_out)).all()


@pytest.mark.parametrize(
    ("until", "every", "message"),
    [
        (3, None, "nothing to forecast, as the last row is that of t = 3"),
        (-1e300, None, "nothing to forecast"),
        (1e300, None, "over the limit of 2,000"),
        (4, 1e-9, "over the limit of 2,000"),
        (4, 0, "a length above 0"),
        (4, "fortnightly", "words such as week"),
        ("2024-03-01", None, "names a year, and the data do not"),
        ("soon", None, "neither a number nor a date"),
        (float("nan"), None, "must be finite"),
    ],
)
def test_refusals(until, every, message):
    with pytest.raises(InputError, match=message):
        rows_ahead(rows_in(t=[1, 2, 3]), until, every)
