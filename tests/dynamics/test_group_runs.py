"""Stochastic runs of models with groups. Most share one model, so that little is compiled."""

import numpy as np
import pytest
from support import build

import epicycle as ec
from epicycle.compiled.slots import Slots
from epicycle.dynamics import individuals

pytestmark = pytest.mark.filterwarnings("ignore:the start is rounded")

CONTACTS = [[2.0, 0.5, 0.0], [1.0, 1.5, 0.3], [0.0, 0.6, 0.7]]
SEASONS = [[1.5, 1.0, 0.5], [0.6, 1.0, 1.4], [1.0, 1.3, 0.7]]


def ages(size, cases=1, contacts=CONTACTS, births=0.0, doses=0.0):
    """It has a sum, a series for each member, a flow from nowhere, and one that does not stop with its source."""
    count = len(contacts)
    flows = {
        "infection": "S[age] -> I[age] : season[age] * S[age] * sum(age', C[age, age'] * I[age'] / N[age'])",
        "recovery": "I[age] -> R[age] : I[age]",
        "vaccination": "S[age] -> R[age] : doses",
        "birth": "-> S[1] : births * (1 - fear * I[1] / N[1])",
    }
    tables = {'series."season[age]"': {"values": (SEASONS * count)[:count]}}
    return build(
        flows,
        head="period = 6",
        groups={"age": count},
        parameters={"C[age, age']": contacts, "births": births, "doses": doses, "fear": 0.01},
        define={"N[age]": "S[age] + I[age] + R[age]"},
        initial={"S[age]": size, "I[1]": cases},
        disease_free={"S[age]": size},
        **tables,
    )


def ages_by_hand(size, doses):
    flows = {}
    for a, row in enumerate(CONTACTS):
        force = " + ".join(f"{c} * I{b}" for b, c in enumerate(np.divide(row, [size + 1, size, size])))
        flows[f"infection{a}"] = f"S{a} -> I{a} : season{a} * S{a} * ({force})"
        flows[f"recovery{a}"] = f"I{a} -> R{a} : I{a}"
        flows[f"vaccination{a}"] = f"S{a} -> R{a} : {doses}"
    series = {f"series.season{a}": {"values": values} for a, values in enumerate(SEASONS)}
    initial = {"S0": size, "S1": size, "S2": size, "I0": 1}
    return build(flows, ["I0", "I1", "I2"], head="period = 6", initial=initial, **series)


def runs_of(model, runs, end=6, **options):
    return ec.simulate(model, times=[0, end / 2, end], stochastic=True, runs=runs, seed=1, **options)


def assert_mean(samples, truth, other_variance=0.0):
    """To four standard errors."""
    assert np.abs(samples.mean(axis=0) - truth) <= 4 * np.sqrt(samples.var(axis=0) / len(samples) + other_variance)


def test_small_outbreaks_are_those_of_the_flows_written_by_hand():
    ours, theirs = runs_of(ages(60, doses=12), 800), runs_of(ages_by_hand(60, doses=12), 800)
    for a in range(3):
        for flow in ("infection", "vaccination"):
            expected = theirs.flows[f"{flow}{a}"].sum(axis=1)
            assert_mean(ours.flows[f"{flow}[{a + 1}]"].sum(axis=1), expected.mean(), expected.var() / 800)
    assert 0.2 < theirs.extinct < 0.8
    assert abs(ours.extinct - theirs.extinct) < 4 * np.sqrt(2 * 0.25 / 800)
    assert min(values.min() for values in ours.compartments.values()) == 0


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_the_share_that_dies_out_is_that_of_the_branching_process(method):
    # Births keep the leaps going while there is only one case.
    model = ages(10**9, births=3e4 * (method == "leap"))
    alive = ec.risk(model, {"I[1]": 1}, at=0, until=2).probability[0]
    assert abs(1 - runs_of(model, 800, end=2, method=method).extinct - alive) < 4 * np.sqrt(0.25 / 800)


@pytest.mark.parametrize(("method", "size"), [("exact", 3 * 10**4), ("leap", 10**7)])
def test_large_outbreaks_follow_the_equations_and_keep_every_head(method, size):
    model = ages(size, cases=size // 100, births=size / 10, doses=size / 100)
    mean, runs = ec.simulate(model, times=[0, 3, 6]), runs_of(model, 12, method=method)
    for name in ("infection[1]", "infection[3]", "recovery[2]", "vaccination[2]", "birth"):
        assert_mean(runs.flows[name][:, 2], mean.flows[name][2])
    gained = runs.flows["infection[2]"] - runs.flows["recovery[2]"]
    assert (gained.cumsum(axis=1) == runs.compartments["I[2]"]).all()


def test_a_seed_gives_the_same_runs_on_any_threads():
    one, two = (runs_of(ages(500), 6, method="leap", threads=count) for count in (1, 2))
    assert one.compartments["R[2]"].any()
    assert (one.compartments["R[2]"] == two.compartments["R[2]"]).all()


def test_unlike_scales_keep_the_mean_of_the_equations():
    sizes = {"E[k]": [100, 300], "I[k]": [250, 200]}
    model = build(["E[k] -> I[k] : E[k]"], "EI", groups={"k": 2}, individuals=sizes, initial={"E[k]": 1})
    with pytest.warns(ec.EpicycleWarning, match="adds 2.5 individuals"):
        runs = runs_of(model, 200, end=1)
    for k, (exposed, infectious) in enumerate(zip(*sizes.values(), strict=True), start=1):
        assert_mean(runs.compartments[f"E[{k}]"][:, -1], exposed / np.e)
        assert_mean(runs.compartments[f"I[{k}]"][:, -1], infectious * (1 - 1 / np.e))
        assert (runs.flows[f"f0[{k}]"].sum(axis=1) == runs.compartments[f"I[{k}]"][:, -1]).all()


def test_the_source_has_no_size_and_no_name_of_the_model():
    def source(count):
        model = ages(100, contacts=np.random.default_rng(0).random((count, count)).tolist())
        sets, _ = individuals.sets_in_counts(model.structure, np.ones(3 * count))
        origins = [np.zeros(len(each), dtype=int) for each in sets]
        slots = Slots([each.rate for each in sets], origins, 3 * count, model.inputs)
        return slots.value_source + slots.bound_source

    assert source(2) == source(40)
    assert not any(name in source(2) for name in ("season", "births", "0.01"))


def test_a_negative_rate_is_named():
    with pytest.raises(ec.InputError, match="'birth' is negative"):
        runs_of(ages(100, births=-1), 1)
    # Only a run can show that the cases will stop the births.
    with pytest.raises(ec.NoAnswerError, match=r"'birth' is negative or undefined at .* in run 0"):
        runs_of(ages(10**4, cases=100, births=100).with_parameters(fear=50), 1)


def test_hours_of_work_are_refused_with_advice():
    with pytest.raises(ec.InputError, match=r'hours.*Try method="leap", runs=\d+'):
        runs_of(ages(10**9, cases=10**7), 1000, threads=2)


def test_only_plain_counts_are_rounded():
    with pytest.warns(ec.EpicycleWarning, match=r"S\[1\] from 2000.4 to 2000"):
        runs_of(ages(2000.4), 1)
    with pytest.raises(ec.InputError, match=r"\[individuals\]"):
        runs_of(ages(0.9), 1)
