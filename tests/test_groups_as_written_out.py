"""Groups give what the same flows give written out by hand, on either route and in any order of the labels."""

import numpy as np
import pytest
from random_groups import Pair
from support import assert_honest

import epicycle as ec
from epicycle.model import grouped

# Between them, the seeds of each route have terms, moves between towns, and births with ageing, and lack each of those.
CASES = [("by member", 0), ("by member", 1), ("by member", 3), ("by member", 4), ("on vectors", 5), ("on vectors", 9)]


def label(case):
    return f"{case[0]}-{case[1]}"


@pytest.fixture(params=CASES, ids=label)
def models(request, monkeypatch):
    route, seed = request.param
    if route == "on vectors":
        monkeypatch.setattr(grouped, "why_too_large", lambda structure: "too many members")
    pair = Pair(seed)
    return pair, ec.loads(pair.grouped(shuffled=True)), ec.loads(pair.by_hand())


def test_r0(models):
    _, model, by_hand = models
    assert_honest(ec.r0(model, rtol=1e-6), ec.r0(by_hand, rtol=1e-9).value, slack=1e-9, rtol=1e-6)


def test_runs(models):
    pair, model, by_hand = models
    ours, theirs = (ec.simulate(each, end=0.6, step=0.1) for each in (model, by_hand))
    for name, plain in [*pair.names("S"), *pair.names("I")]:
        assert ours.compartments[name] == pytest.approx(theirs.compartments[plain], rel=1e-6)
    total = np.sum([theirs.flows[plain] for _, plain in pair.names("onset")], axis=0)
    assert ours.flows["onset"] == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(
    "models", [*CASES[:-1], pytest.param(CASES[-1], marks=pytest.mark.more)], ids=label, indirect=True
)
def test_risk(models):
    pair, model, by_hand = models
    name, plain = list(pair.names("E"))[-1]
    ours, theirs = ec.risk(model, {name: 2}, at=[0.1, 0.6]), ec.risk(by_hand, {plain: 2}, at=[0.1, 0.6])
    assert (np.abs(ours.probability - theirs.probability) <= ours.error + theirs.error).all()


# The elasticities through an orbit on vectors take ten seconds for these models, and have smaller tests of their own.
@pytest.mark.parametrize("models", CASES[:-1], ids=label, indirect=True)
def test_sensitivity(models):
    pair, model, by_hand = models
    ours, theirs = ec.sensitivity(model).elasticities, ec.sensitivity(by_hand).elasticities
    recovery = sum(theirs[f"gamma_{age}"] for age in range(len(pair.ages)))
    expected = {"q": 1.0, "C": theirs["scale"], "gamma": recovery, "sigma": theirs["sigma"], "mu": theirs["mu"]}
    assert {name: ours[name] for name in expected} == pytest.approx(expected, abs=2e-6)
