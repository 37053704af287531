"""Several columns of a table on one run of rows, from the user's text."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epicycle as ec
from epicycle.inference.study import study_of

DECAY = """
time_unit = "day"
infected = ["I"]
[parameters]
rate = 0.5
[flows]
recovery = "I -> R : rate * I"
[initial]
I = 100
[observations]
ill = "poisson(I)"
cured = "poisson(count(recovery))"
"""
BY_AGE = """
time_unit = "day"
infected = ["I"]
[groups]
age = ["young", "old"]
[parameters]
"rate[age]" = [0.5, 0.2]
[flows]
recovery = "I[age] -> R[age] : rate[age] * I[age]"
[initial]
"I[age]" = 100
[observations]
"cured[age]" = "poisson(count(recovery[age]))"
"""


def ill(t, rate=0.5):
    return 100 * np.exp(-rate * np.asarray(t, dtype=float))


def written(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return tmp_path / "data.csv"


def test_prevalence_and_counts_with_blanks_and_a_missing_row(tmp_path):
    data = written(tmp_path, "t,cured,ill\n1,41,\n2,,35\n3,13,20\n4,,\n5,6,9\n7,1,2\n")
    found = ec.likelihood(ec.loads(DECAY), data)
    counted, seen = np.array([1, 3, 5, 7]), [2, 3, 5, 7]
    expected = stats.poisson.logpmf([41, 13, 6, 1], ill(counted - 1) - ill(counted)).sum()
    expected += stats.poisson.logpmf([35, 20, 9, 2], ill(seen)).sum()
    assert found.log_likelihood == pytest.approx(expected, rel=1e-7)
    assert found.times.tolist() == [1, 2, 3, 5, 7]
    assert "5 rows, with 2 missing" in found.taken


@pytest.mark.parametrize("times", [[0, 3, 7, 14], [1, 8, 9.5, 20]])
def test_prevalence_at_uneven_times_is_of_a_run_from_zero(times):
    counts = np.round(ill(times))
    found = ec.likelihood(ec.loads(DECAY), pd.DataFrame({"t": times, "ill": counts}), observe="ill")
    assert found.start == 0
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, ill(times)).sum(), abs=1e-4)


def test_members_are_read_from_a_wide_table_or_a_long_one(tmp_path):
    t, young, old = np.array([1, 2, 3]), [40, 25, 13], [20, 14, 11]
    expected = sum(
        stats.poisson.logpmf(counts, ill(t - 1, rate) - ill(t, rate)).sum()
        for counts, rate in ((young, 0.5), (old, 0.2))
    )
    wide = pd.DataFrame({"t": t, "cured[old]": old, "cured[young]": young})
    long = pd.DataFrame({"t": [*t, *t], "Age": ["old"] * 3 + ["young"] * 3, "cured": old + young})
    for data in (wide, written(tmp_path, long.to_csv(index=False))):
        assert ec.likelihood(ec.loads(BY_AGE), data).log_likelihood == pytest.approx(expected, rel=1e-7)
    one = ec.likelihood(ec.loads(BY_AGE), long, observe="cured[old]")
    assert one.observed == ("cured[old]",)


def test_a_running_total_is_differenced_only_where_the_law_has_a_count():
    model = ec.loads(DECAY + 'cumulative_cured = "poisson(R)"\ncumulative_new = "poisson(count(recovery))"')
    data = pd.DataFrame({"t": [1, 2, 3, 4], "cumulative_cured": [40, 63, 78, 86], "cumulative_new": [40, 63, 78, 86]})
    rows = study_of(model, data, observe="cumulative_cured, cumulative_new").rows
    np.testing.assert_array_equal(rows.values.T, [[40, 63, 78, 86], [np.nan, 23, 15, 8]])


def test_counts_over_other_rows_than_another_column_are_refused():
    data = pd.DataFrame({"t": [1, 2, 3, 4], "ill": [60, 37, 22, 14], "cured": [40, 63, np.nan, 86]})
    with pytest.raises(ec.InputError, match=r"'cured' counts from t = 2 .* to t = 4"):
        study_of(ec.loads(DECAY), data, cumulative=True)


def test_the_short_form_is_the_same_as_its_line():
    data = pd.DataFrame({"t": [1, 2, 3], "n": [21, 10, 9]})
    long = ec.loads(DECAY + 'n = "negative_binomial(0.5 * count(recovery), 7)"')
    short = ec.likelihood(long, data, observe="recovery", reporting=0.5, spread=7)
    assert short.log_likelihood == pytest.approx(ec.likelihood(long, data, observe="n").log_likelihood, rel=1e-12)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"ill": [60, 37]}, {}, "the observation 'cured' is no column of .* which has t, ill"),
        ({"ill": [60, 37]}, {"observe": "il"}, "unknown observation 'il'. Did you mean 'ill'"),
        ({"ill": [60, -1]}, {"observe": "ill"}, "negative count -1"),
        ({"ill": [60, 37]}, {"column": "ill"}, "column is for a single observation"),
        ({"ill": [60, 37]}, {"errors": "poisson"}, "the law says all that"),
        ({"n": [40, 23]}, {"observe": "recovery"}, "Give it with spread"),
        ({"cured": [40, 23]}, {"observe": "cured", "start": 0.5}, "the start must not be after t = 0"),
        ({"ill": [60, 37]}, {"observe": "ill", "particles": 100}, "particles goes with stochastic=True"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.likelihood(ec.loads(DECAY), pd.DataFrame({"t": [1, 2], **columns}), **options)


@pytest.mark.parametrize("observe", [None, "cured[old]"])
def test_a_member_that_a_long_table_leaves_out_is_as_a_blank(tmp_path, observe):
    days = pd.date_range("2021-01-01", periods=9).strftime("%Y-%m-%d").tolist()
    old = [np.nan, 14, np.nan, np.nan, 9, np.nan, np.nan, 4, np.nan]
    long = pd.DataFrame(
        {"date": days * 2, "age": ["young"] * 9 + ["old"] * 9, "cured": [40, 25, 13, 9, 5, 3, 2, 1, 1, *old]}
    )
    absent = ec.likelihood(ec.loads(BY_AGE), written(tmp_path, long.dropna().to_csv(index=False)), observe=observe)
    t = np.array([2, 5, 8])
    expected = stats.poisson.logpmf([14, 9, 4], ill(t - 1, 0.2) - ill(t, 0.2)).sum()
    blank = ec.likelihood(ec.loads(BY_AGE), long, observe=observe)
    assert absent.log_likelihood == pytest.approx(expected if observe else blank.log_likelihood, rel=1e-7)


def test_a_survey_is_of_its_own_day_and_even_dates_are_questioned():
    model = ec.loads(DECAY)
    uneven = pd.DataFrame({"date": ["2021-01-01", "2021-02-20", "2021-06-01", "2021-09-09"], "ill": [60, 1, 0, 0]})
    assert study_of(model, uneven, observe="ill").rows.ends == pytest.approx([1, 51, 152, 252])
    even = uneven.assign(date=pd.date_range("2021-01-01", periods=4, freq="14D"))
    with pytest.warns(ec.EpicycleWarning, match='2021-01-01 with the state on 2021-01-14.*time="end=date"'):
        assert study_of(model, even, observe="ill").rows.ends == pytest.approx([14, 28, 42, 56])
    assert np.diff(study_of(model, even, observe="ill", time="end=date").rows.ends) == pytest.approx([14] * 3)


@pytest.mark.parametrize(("test", "rows"), [("window(t, 2, 4)", [3, 4]), ("(t >= 3)", [4, 5]), ("(t == 3)", [3])])
def test_a_jump_at_the_end_of_a_row_belongs_to_the_next(test, rows):
    t, model = np.arange(1, 6), ec.loads(DECAY + f'x = "normal(10 * {test}, 1)"')
    data = pd.DataFrame({"t": t, "x": 10.0 * np.isin(t, rows)})
    assert ec.likelihood(model, data, observe="x").by_row == pytest.approx(stats.norm.logpdf(np.zeros(5)))


def test_leaving_out_the_first_year_warns_that_it_moves_a_single_pulse():
    model = ec.loads(DECAY + '[pulses]\narrival = "-> I : 50 once at 400"')
    data = pd.DataFrame({"date": pd.date_range("2021-12-25", periods=14), "cured": 1})
    with pytest.warns(ec.EpicycleWarning, match="t = 0 is 1 January 2022, the year of since"):
        study_of(model, data, observe="cured", since="2022-01-02")
