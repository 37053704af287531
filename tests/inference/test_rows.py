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
