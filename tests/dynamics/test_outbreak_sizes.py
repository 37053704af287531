"""The sizes of outbreaks, against the laws of branching processes and of a small closed population."""

import math
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats
from support import CASES, build, case

import epicycle as ec
from epicycle.dynamics.outbreak_cases import cases_of
from epicycle.dynamics.outbreak_gap import major_threshold
from epicycle.dynamics.outbreak_sizes import Share
from epicycle.model.grouped import any_size
from epicycle.present import plots

SCHOOL = CASES / "richer" / "school-flu.toml"


def sir(r0, susceptible, first=1, runs=1000, times=(0, 10, 20, 30, 400), **options):
    """Each case lasts two days, and would infect `r0` of the `susceptible`."""
    model = ec.load(SCHOOL).with_parameters(beta=0.5 * r0 * 763 / susceptible, S=susceptible, I=first)
    return ec.simulate(model, times=times, stochastic=True, runs=runs, seed=1, threads=1, **options)


def assert_near(found, chance, runs):
    assert abs(found.share - chance) <= 4 * math.sqrt(chance * (1 - chance) / runs)


@pytest.mark.parametrize(("r0", "first"), [(5 / 3, 1), (2, 2)])
def test_the_share_of_major_outbreaks_is_that_of_the_branching_process(r0, first):
    result = sir(r0, 2000, first)
    outbreaks, told = result.outbreaks, result.to_dict()["outbreaks"]
    assert (result.extinct, outbreaks.first_cases) == (1, first)
    assert_near(outbreaks.major, 1 - r0**-first, 1000)
    assert outbreaks.sizes.tolist() == (2000 - result.compartments["S"][:, -1]).tolist()
    minor, major = told["distribution"]["minor"], told["distribution"]["major"]
    assert minor["max"] < told["major"]["threshold"] <= major["min"]
    infected = major["0.5"] / 2000
    assert infected == pytest.approx(1 - math.exp(-r0 * infected), abs=0.01)
    assert sum(told["histogram"]["runs"]) == minor["runs"] + major["runs"] == 1000
    assert f"had a major outbreak, of {outbreaks.threshold} cases or more" in str(result)
    assert "died out" not in str(result) + plots.drawing_of(result)[0]


def test_the_chances_in_a_household_are_those_of_the_exact_law():
    reached, final = defaultdict(float, {(6, 2): 1.0}), np.zeros(7)
    for s in range(6, -1, -1):
        infects = 1.5 * s / 6 / (1.5 * s / 6 + 1)
        for i in range(8, 0, -1):
            reached[s - 1, i + 1] += reached[s, i] * infects
            reached[s, i - 1] += reached[s, i] * (1 - infects)
        final[6 - s] = reached[s, 0]
    outbreaks = sir(1.5, 6, 2, runs=2000, at_least=range(1, 8), major=4).outbreaks
    for cases, found in outbreaks.at_least.items():
        assert_near(found, final[cases:].sum(), 2000)
    assert outbreaks.major == outbreaks.at_least[4]


def test_below_the_threshold_there_is_one_kind_with_the_law_of_a_branching_process():
    result, infects = sir(0.8, 10**7, runs=2000), 0.8 / 1.8
    # A chain with n further cases is a walk that first falls below its start after n steps up.
    law = [math.comb(2 * n, n) / (n + 1) * infects**n * (1 - infects) ** (n + 1) for n in range(300)]
    assert {1, 10, 100} <= set(result.outbreaks.at_least)
    for cases, found in result.outbreaks.at_least.items():
        assert_near(found, 1 - sum(law[:cases]), 2000)
    assert result.to_dict()["outbreaks"]["major"] is None
    assert "no clear gap" in str(result)


def test_large_outbreaks_are_all_major_only_if_they_took_off():
    assert sir(3, 700, first=20, runs=30, times=range(40)).outbreaks.major.share == 1
    fading = sir(0.9, 10**7, first=300, runs=30).outbreaks
    assert (fading.sizes.min() > 1000, fading.major) == (True, None)


def test_runs_that_are_cut_short_give_lower_bounds():
    result = sir(3, 700, runs=100, times=[0, 4], major=300)
    going = int((result.compartments["I"][:, -1] > 0).sum())
    assert result.to_dict()["outbreaks"]["major"]["undecided"] == going - result.outbreaks.major.runs > 0
    assert f"{going} of the 100 runs were still going, so their sizes are lower bounds" in " ".join(str(result).split())


def test_one_kind_is_seldom_taken_for_two():
    random = np.random.default_rng(1)

    def mistaken(ensembles):
        return np.mean([major_threshold(sizes, 0, np.zeros(100, bool)) is not None for sizes in ensembles])

    # Imports leave gaps among the smallest sizes.
    assert mistaken(random.geometric(1e-3, (200, 100))) <= 0.01
    assert mistaken(random.poisson(6, (200, 100))) == 0
    # With the endless tail of R0 = 1, the largest is 1,000 times the next in 1 / sqrt(1000) of ensembles.
    assert mistaken(random.zipf(1.5, (200, 100)) - 1) <= stats.binom.ppf(0.999, 200, 1000**-0.5) / 200


def test_two_runs_that_infect_a_city_are_major():
    sizes = np.array([0] * 60 + [1, 2, 3, 5, 9, 30, 70, 170_000, 171_500])
    assert 70 < major_threshold(sizes, 1, sizes > 100) < 170_000


@pytest.mark.parametrize("some", [0, 7, 40])
def test_the_interval_is_the_exact_one(some):
    found = Share.of(np.arange(40) < some)
    assert (found.low, found.high) == pytest.approx(stats.binomtest(some, 40).proportion_ci())


def test_cases_are_new_infections_by_flows_and_pulses_but_not_what_is_shed():
    flows = {"drink": "S -> I : W * S", "shed": "-> W : 9 * I", "travel": "-> I : 2", "heal": "I -> R : I"}
    model = any_size(build(flows, "IW", pulses={"feast": "S -> I : 3 at 0.5", "jab": "S -> R : 1 at 0.2"}))
    assert cases_of(model, None).names == ("drink", "travel", "feast")
    assert not cases_of(model, None).took_off(0.0, np.array([[[1] * 4, [900] * 4]])).any()


def test_cases_may_be_one_group_and_need_not_be_infections():
    model = any_size(case("measles-by-age"))
    [line] = cases_of(model, None).names
    assert len(cases_of(model, None).places) == sum(name.startswith(line) for name in model.structure.flow_names)
    assert cases_of(model, f"{line}[5-9]").places.tolist() == [model.structure.flow_names.index(f"{line}[5-9]")]
    recovered, infected = (sir(2, 50, runs=20, cases=flow).outbreaks.sizes for flow in ("recovery", None))
    assert (recovered == infected + 1).all()


def test_the_command_lists_the_chances_and_draws_them(cli):
    options = ["--stochastic", "--seed", 1, "--runs", 40, "--threads", 1, "--end", 60, "--plot", "sizes.png", "--json"]
    told = cli("simulate", SCHOOL, *options, "--at-least", "700,5", "--at-least", "1e3", "--major", 50).json
    sizes = np.array(told["outbreaks"]["sizes"])
    chances = [(each["cases"], each["share"]) for each in told["outbreaks"]["at_least"]]
    assert chances == [(5, np.mean(sizes >= 5)), (700, np.mean(sizes >= 700)), (1000, 0)]
    assert told["outbreaks"]["major"]["threshold"] == 50


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--major 5", "--major can only go with --stochastic"),
        ("--stochastic --major 0.1", "a whole number of cases"),
        ("--stochastic --at-least 0", "a whole number of cases"),
        ("--stochastic --at-least 1,000", "write a thousand as 1000"),
        ("--stochastic --cases infektion", "Did you mean 'infection'"),
    ],
)
def test_bad_options_are_refused(cli, arguments, words):
    run = cli("simulate", SCHOOL, *arguments.split())
    assert (run.code, words in run.err) == (2, True)
