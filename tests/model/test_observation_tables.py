"""[observations], [noise] and [priors]: what they come to in each form of a model, and how they are refused."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import CASES

import epicycle as ec
from epicycle.expressions.program import Program
from epicycle.model.extending import with_entries
from epicycle.model.grouped import any_size, as_loaded
from epicycle.model.noise import noise_in
from epicycle.model.observed import observed_in
from epicycle.model.priors import priors_in
from epicycle.model.whole_years import over_whole_years

SIR = """
time_unit = "day"
infected = ["I"]
[initial]
S = 999
I = 1
[parameters]
beta = 0.4
gamma = 0.2
rho = 0.3
[flows]
infection = "S -> I : beta * S * I / 1000"
recovery = "I -> R : gamma * I"
waning = "R -> S : R / 200"
"""
AGES = """
infected = ["I"]
[groups]
age = ["0-4", "5-14", "15+"]
[parameters]
"rho[age]" = [0.1, 0.2, 0.3]
"shake[age]" = [0.01, 0.02, 0.03]
k = 7
[flows]
infection = "S[age] -> I[age] : S[age] * sum(age', I[age']) / 1000"
recovery = "I[age] -> R[age] : I[age] / 5"
ageing = "R[age] -> R[age+1] : R[age] / 900"
death = "X[age] -> : X[age] / 9000 for X in S, I"
[pulses]
campaign = "S[age] -> R[age] : S[age] / 2 at 90"
[initial]
S = 300
"""
EQUATIONS = """
infected = ["I"]
[parameters]
rho = 0.5
[equations]
S = "-3 * S * I"
I = "3 * S * I - 2 * I"
[initial]
S = 1
"""
MONTHS = [f"{year}-{month:02}-01" for year in (2010, 2011) for month in range(1, 13)]
RECORD = f'[series.effort]\nyears = "actual"\nvalues = {list(range(1, 25))}\ndates = {MONTHS}\n'


def arguments(model, amounts=None, t=0.0):
    """By column. Each compartment holds, and each flow has moved, what `amounts` has under its name, or else 0."""
    observed, amounts = observed_in(model), amounts or {}
    moved = np.array([amounts.get(name, 0) for name in any_size(model).structure.flow_names])
    state = [amounts.get(name, 0) for name in model.compartments] + [moved[list(e)].sum() for e in observed.tallies]
    return {e.name: Program(e.arguments)(model.inputs, t, np.array(state, float)).tolist() for e in observed.each}


def sigmas(model):
    """Each noisy flow's name, with its variate and sigma."""
    noise = noise_in(model)
    values = Program(noise.sigmas).run(model.constants)
    flows = zip(any_size(model).structure.flow_names, noise.variates.tolist(), strict=True)
    return [(name, variate, values[variate]) for name, variate in flows if variate >= 0]


def refusal(text):
    with pytest.raises(ec.InputError) as caught:
        ec.loads(text)
    return str(caught.value)


def test_the_boarding_school():
    model = ec.load(CASES / "richer" / "school-flu.toml")
    assert arguments(model, {"I": 25}) == {"in_bed": [25]}
    assert priors_in(model)["beta"].law.support() == (0.5, 4)
    found = ec.check(model)
    assert found.to_dict()["observations"] == {"in_bed": "poisson(I)"}
    assert found.to_dict()["priors"] == {"beta": "uniform(0.5, 4)", "gamma": "uniform(0.1, 1)"}
    assert "poisson(I)" in str(found) and "uniform(0.1, 1)" in str(found)


def test_a_key_is_any_text_and_the_new_words_stay_free_as_names():
    text = SIR.replace("rho = 0.3", "count = 2\nsum = 3\npoisson = 5\nnormal = 7").replace("waning", '"loses – (it)"')
    model = ec.loads(
        text
        + """[observations]
        "Cases (total)" = "poisson(count * count(infection) + sum * count( recovery ))"
        I = "normal(poisson * I, normal)"
        infection = "poisson(count(loses – (it)) + count('loses – (it)'))"
        "per km² [week" = "lognormal(t + 1, 0.5)"
        "bed[age]" = "binomial(I, 1/4)"
        """
    )
    assert arguments(model, {"infection": 10, "recovery": 100, "loses – (it)": 4, "I": 8}, t=2) == {
        "Cases (total)": [320],
        "I": [40, 7],
        "infection": [8],
        "per km² [week": [3, 0.5],
        "bed[age]": [8, 0.25],
    }


@pytest.mark.parametrize("form", [lambda model: model, any_size], ids=["vectors", "written out"])
def test_groups_give_a_column_for_each_member(form):
    model = ec.loads(
        AGES
        + """[observations]
        "cases[age]" = "poisson(rho[age] * count(infection[age]))"
        "cases[ 5-14 ]" = "negative_binomial(count(infection[5-14]), k)"
        "cases[all]" = "poisson(count(infection))"
        weighed = "poisson(sum(age, rho[age] * count(infection[age])))"
        "aged[age]" = "poisson(count(ageing[age]))"
        "dead[age]" = "poisson(count(death[I, age]) + count(death[X, 15+]))"
        jabs = "binomial(count(campaign), rho[0-4])"
        """
    )
    amounts = {"infection[0-4]": 10, "infection[5-14]": 100, "infection[15+]": 1000, "ageing[5-14]": 3}
    amounts |= {"death[I, 0-4]": 1, "death[S, 0-4]": 50, "death[S, 15+]": 2, "death[I, 15+]": 4, "campaign[15+]": 9}
    assert list(arguments(form(model), amounts).items()) == [
        ("cases[0-4]", [1]),
        ("cases[5-14]", [100, 7]),
        ("cases[15+]", [300]),
        ("cases[all]", [1110]),
        ("weighed", [321]),
        ("aged[0-4]", [0]),
        ("aged[5-14]", [3]),
        ("aged[15+]", [0]),
        ("dead[0-4]", [7]),
        ("dead[5-14]", [6]),
        ("dead[15+]", [10]),
        ("jabs", [9, 0.1]),
    ]


def test_only_keeps_the_tallies_that_it_needs():
    model = ec.loads(SIR + '[observations]\na = "poisson(count(infection))"\nb = "poisson(I + count(waning))"')
    kept = observed_in(model).only(["b"])
    assert kept.tallies == ((2,),)
    assert Program(kept.arguments)(model.inputs, 0.0, np.array([1.0, 20, 300, 4000])).tolist() == [4020]


def test_stages_are_added_up_and_share_their_noise():
    text = SIR + 'death = "I -> : I / 50"\n[stages]\nrecovery = 3\n[noise]\nrecovery = 0.1\ndeath = "rho"\n'
    model = ec.loads(text + '[observations]\na = "normal(I, 1)"\nb = "normal(count(recovery), count(death))"')
    for split in (any_size(model), model.in_stages):
        # Each of three stages holds 5. Each has its own deaths, and only the last recovers.
        assert arguments(split, {"I": 5, "recovery": 7, "death": 2}) == {"a": [15, 1], "b": [7, 6]}
        assert sorted(sigmas(split)) == [("death", 1, 0.3)] * 3 + [("recovery", 0, 0.1)] * 3
        assert observed_in(as_loaded(split)).tallies == ((1,), (3,))


def test_each_member_has_a_variate_of_its_own():
    noise = '[noise]\ninfection = "shake[age]"\n"infection[5-14]" = 0.5\n"death[I, age]" = "2 * shake[age]"'
    assert sigmas(ec.loads(AGES + noise)) == [
        ("infection[0-4]", 0, 0.01),
        ("infection[5-14]", 1, 0.5),
        ("infection[15+]", 2, 0.03),
        ("death[I, 0-4]", 3, 0.02),
        ("death[I, 5-14]", 4, 0.04),
        ("death[I, 15+]", 5, 0.06),
    ]


def test_a_sigma_that_is_set_below_zero_is_refused():
    model = ec.loads(SIR + '[noise]\ninfection = "rho"').with_parameters(rho=-1)
    with pytest.raises(ec.InputError, match="noise of 'infection' comes to -1"):
        noise_in(model)


def test_equations_are_counted_by_the_flows_that_they_are_read_as():
    model = ec.loads(EQUATIONS + '[observations]\ncases = "poisson(rho * count(S_to_I))"\n[noise]\nout_of_I = 0.2')
    for form in (model, ec.loads(ec.check(model).as_flows())):
        assert arguments(form, {"S_to_I": 8, "out_of_I": 100}) == {"cases": [4]}
        assert sigmas(form) == [("out_of_I", 0, 0.2)]


@pytest.mark.parametrize("towns", [3, 300])
def test_equations_with_groups_of_any_size(towns):
    model = ec.from_dict(
        {
            "infected": ["I"],
            "groups": {"town": towns},
            "equations": {"S[town]": "-3 * S[town] * I[town]", "I[town]": "3 * S[town] * I[town] - 2 * I[town]"},
            "observations": {"a": "normal(count(S_to_I[2]), count(S_to_I))", "b": "poisson(sum(town, town * I[town]))"},
            "noise": {"S_to_I[town]": "town / 10"},
        }
    )
    assert model.is_large == (towns > 3)
    assert arguments(model, {"S_to_I[1]": 5, "S_to_I[2]": 7, "I[3]": 2}) == {"a": [7, 12], "b": [6]}
    assert sigmas(model)[2] == ("S_to_I[3]", 2, 0.3)
    assert pickle.loads(pickle.dumps(observed_in(model))) == observed_in(model)


def test_equations_with_groups_keep_the_tables_when_saved_as_flows():
    model = ec.from_dict(
        {
            "infected": ["I"],
            "groups": {"town": ["a", "b, c"]},
            "parameters": {"rho[town]": [0.5, 0.25]},
            "equations": {"S[town]": "-3 * S[town] * I[town]", "I[town]": "3 * S[town] * I[town] - 2 * I[town]"},
            "initial": {"S": 1},
            "observations": {
                "x[town]": "normal(rho[town] * count(S_to_I[town]), 2 * count(S_to_I))",
                "y": "poisson(t)",
            },
            "noise": {"S_to_I[town]": "rho[town]"},
        }
    )
    saved = ec.loads(ec.check(model).as_flows())
    found = arguments(saved, {"S_to_I[a]": 8, 'S_to_I["b, c"]': 4}, t=3)
    assert found == {"x[a]": [4, 24], 'x["b, c"]': [1, 24], "y": [3]}
    assert sigmas(saved) == sigmas(model) == [("S_to_I[a]", 0, 0.5), ('S_to_I["b, c"]', 1, 0.25)]


def test_priors_are_those_of_members_families_and_starts():
    model = ec.loads(
        AGES
        + """[priors]
        rho = "beta(2, 5)"
        "rho[15+]" = "triangular(0, 1/4, 1)"
        "shake[age]" = "lognormal(age / 100, 0.5)"
        "I[0-4]" = "gamma(max(k, 2), 3)"
        reporting = "loguniform(0.01, 1)"
        spread = "normal(10, 2)"
        """
    )
    wanted = dict.fromkeys(["rho", "rho[0-4]", "rho[5-14]"], stats.beta(2, 5)) | {
        "rho[15+]": stats.triang(0.25),
        "shake[0-4]": stats.lognorm(0.5, scale=0.01),
        "shake[5-14]": stats.lognorm(0.5, scale=0.02),
        "shake[15+]": stats.lognorm(0.5, scale=0.03),
        "I[0-4]": stats.gamma(7, scale=3),
        "reporting": stats.loguniform(0.01, 1),
        "spread": stats.norm(10, 2),
    }
    for form in (model, any_size(model)):
        found = {name: prior.law.ppf(0.3) for name, prior in priors_in(form).items()}
        assert found == pytest.approx({name: law.ppf(0.3) for name, law in wanted.items()})


@pytest.mark.parametrize(
    "passage",
    [
        lambda model: model,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: ec.loads(ec.dumps(model)),
        lambda model: with_entries(model, {"parameters": {"other": 1}}),
        any_size,
    ],
    ids=["set", "pickled", "saved", "extended", "solved"],
)
@pytest.mark.parametrize("extra", ["", "[groups]\nage = 2\n"], ids=["plain", "groups"])
def test_the_tables_follow_the_values_that_are_set(passage, extra):
    tables = '[observations]\n"m²" = "poisson(rho * count(infection))"\n[noise]\nwaning = "rho / 2"\n'
    model = ec.loads(SIR + extra + tables + '[priors]\nI = "uniform(0, 10 * rho)"')
    model = passage(model.with_parameters(rho="4 * gamma", I=3).with_parameters(gamma=0.125))
    assert arguments(model, {"infection": 10}) == {"m²": [5]}
    assert sigmas(model) == [("waning", 0, 0.25)]
    assert priors_in(model)["I"].numbers == (0, 5)


def test_added_entries_last():
    model = ec.loads(SIR + RECORD).with_parameters(beta=0.9)
    added = {"parameters": {"reporting": 0.5}, "observations": {"cases": "poisson(reporting * count(infection))"}}
    extended = with_entries(model, added).with_parameters(reporting=0.25)
    for each in (extended, ec.loads(ec.dumps(extended)), with_entries(extended, {})):
        assert arguments(each, {"infection": 8}) == {"cases": [2]}
        assert (each.parameters["beta"], each.series) == (0.9, model.series)


def test_a_window_keeps_its_year_in_a_longer_period():
    text = SIR.replace("R / 200", "effort * R / 200") + RECORD + '[observations]\na = "poisson(window(t, 10, 20))"'
    longer = over_whole_years(ec.loads(text))
    assert longer.period == 730
    assert [arguments(longer, t=t)["a"] for t in (15, 30, 365 + 15)] == [[1], [0], [1]]


def test_a_row_gets_the_step_of_a_series_that_ends_with_it():
    series = '[series.tests]\nvalues = [10, 20, 30, 40, 50]\ninterpolation = "step"\n'
    model = ec.loads(SIR + series + '[observations]\npositive = "binomial(tests, 0.5)"')
    ends = (73, 146, 365, 50 * 365 + 73)
    assert [arguments(model, t=t)["positive"][0] for t in ends] == [10, 20, 50, 10]


@pytest.mark.parametrize("series", ["[series.effort]\n", RECORD, RECORD.replace('years = "actual"', "")])
def test_a_series_that_only_an_observation_uses_changes_no_threshold_answer(series):
    tables = '[define]\nseen = "rho * effort"\n[observations]\ncases = "poisson(seen * count(infection) * t)"\n'
    plain, observed = ec.loads(SIR), ec.loads(SIR + tables + '[noise]\ninfection = "rho"\n' + series)
    for analysis in (ec.r0, ec.sensitivity, lambda model: ec.control(model, "beta")):
        assert str(analysis(observed)) == str(analysis(plain))
    assert ec.check(observed).warnings == ()


FAULTS = [
    (SIR, '[observations]\na = "poison(I)"', "unknown law 'poison'", "poison", "Did you mean 'poisson'?"),
    (SIR, '[observations]\na = "normal(I)"', "wrong number of arguments", "normal", "normal(mean, sd)"),
    (SIR, '[observations]\na = "poisson()"', "wrong number of arguments", "poisson", "poisson(mean)"),
    (SIR, '[observations]\na = "2 * poisson(I)"', "inside an expression", "poisson", "whole of an entry"),
    (SIR, '[observations]\na = "poisson(I) + 1"', "inside an expression", "poisson", "whole of an entry"),
    (SIR, '[observations]\na = "poisson(normal(I, 1))"', "inside an expression", "normal", "whole of an entry"),
    (SIR, '[observations]\na = "rho * I"', "no law", "rho * I", "poisson(mean)"),
    (SIR, "[observations]\na = 3", "is not a law", "a", "in quotes"),
    (SIR, '[observations]\na = "poisson(-2)"', "'mean' is -2", "-2", "0 or more"),
    (SIR, '[observations]\na = "binomial(I, 3/2)"', "'p' is 1.5", "3/2", "from 0 to 1"),
    (SIR, '[observations]\na = "normal(I, 0)"', "'sd' is 0", "0", "above 0"),
    (SIR, '[observations]\na = "poisson(count(infektion))"', "unknown flow", "infektion", "mean 'infection'?"),
    (SIR, '[observations]\na = "poisson(count(I))"', "unknown flow 'I'", "I", "I is a compartment"),
    (SIR, '[observations]\na = "poisson(count(waning + recovery))"', "unknown flow", "waning + recovery", "count(b)"),
    (SIR, '[observations]\na = "poisson(count(waning, recovery))"', "unexpected ','", ",", "count(b)"),
    (SIR, '[observations]\na = "poisson(infection)"', "unknown name", "infection", "count(infection)"),
    (SIR, '[define]\na = "count(infection)"', "outside [observations]", "count", "only an observation"),
    (SIR, '[define]\na = "poisson(I)"', "inside an expression", "poisson", "[observations]"),
    (AGES, '[observations]\na = "poisson(count(infection[5-9]))"', "names no flow", "infection[5-9]", "0-4, 5-14, 15+"),
    (AGES, '[observations]\na = "poisson(count(ageing[15+]))"', "names no flow", "ageing[15+]", "leaves out"),
    (AGES, '[observations]\na = "poisson(I[age])"', "has no value", "I[age]", "sum(age"),
    (AGES, '[observations]\n"a[age]" = "poisson(count(ageing[age-1]))"', "steps off", '"a[age]"', "of its own"),
    (AGES, '[observations]\n"a[age]" = "poisson(1)"\n"a[ age]" = "poisson(2)"', "twice", '"a[ age]"', "Keep one"),
    (EQUATIONS, '[observations]\na = "poisson(count(infection))"', "unknown flow", "infection", "S_to_I"),
    (EQUATIONS, "[noise]\ninfection = 1", "unknown flow", "infection", "S_to_I"),
    (SIR, "[noise]\ninfektion = 1", "unknown flow", "infektion", "Did you mean 'infection'?"),
    (AGES, "[noise]\ncampaign = 1", "is a pulse", "campaign", "multiplies a rate"),
    (SIR, '[noise]\nwaning = "I / 2"', "cannot depend on a compartment", "I / 2", "of parameters"),
    (SIR, '[noise]\nwaning = "cos(t)"', "cannot depend on time", "cos(t)", "of parameters"),
    (SIR, "[noise]\nwaning = -0.5", "is -0.5", "-0.5", "0 or more"),
    (SIR, '[noise]\nwaning = "-rho"', "comes to -0.3", "waning", "0 or more"),
    (AGES, '[noise]\n"death[I, age]" = 1\n"death[X, 15+]" = 2', "twice", '"death[X, 15+]"', "Keep one"),
    (SIR, '[priors]\nbita = "uniform(0, 1)"', "unknown parameter", "bita", "Did you mean 'beta'?"),
    (SIR, '[priors]\nbeta = "poisson(1)"', "unknown law", "poisson", "uniform"),
    (SIR, '[priors]\nbeta = "uniform(2, 1)"', "out of order", "2, 1", "low < high"),
    (SIR, '[priors]\nbeta = "uniform(1, rho)"', "comes to uniform(1, 0.3)", "beta", "low < high"),
    (SIR, '[priors]\nbeta = "normal(I, 1)"', "cannot depend on a compartment", "I", "of parameters"),
    (SIR, '[priors]\nbeta = "normal(rho, 1)"\nrho = "beta(1, 1)"', "has a prior itself", "beta", "independent"),
    (SIR, '[define]\nN = "S + I"\n[priors]\nN = "beta(1, 1)"', "is a definition", "N", "Only a parameter"),
]


@pytest.mark.parametrize(("base", "tables", "message", "marked", "hint"), FAULTS, ids=[each[1] for each in FAULTS])
def test_a_fault_is_shown_where_it_is(base, tables, message, marked, hint):
    first, line, caret, advice = refusal(base + tables).split("\n")
    assert message in first and hint in advice
    assert "".join(sign for sign, mark in zip(line, caret, strict=False) if mark == "^") == marked


def test_all_faults_are_told_at_once():
    tables = '[observations]\na = "normal(J, -1)"\nb = "poisson(count(x))"\n[noise]\ny = 1\n[priors]\nz = "f(1)"'
    assert refusal(SIR.replace("gamma * I", "gama * I") + tables).count("<model>:") == 7


@pytest.mark.parametrize("table", ["observations", "noise", "priors"])
@pytest.mark.parametrize(("kind", "entries"), [("renewal", "kernel"), ("matrix", "transmission")])
def test_linear_models_refuse_them(kind, entries, table):
    text = f'kind = "{kind}"\n[{entries}]\n"I -> I" = "1/2"\n[{table}]\na = "normal(0, 1)"'
    assert f"[{table}] needs a model of flows or equations" in refusal(text)
