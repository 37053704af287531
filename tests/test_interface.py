"""What a release promises: its names, arguments, flags and JSON keys, and that its model files load.

`released/surface.json` only ever grows. After adding to the interface, run this file with
EPICYCLE_RECORD=1 to add the new entries to it.
"""

import inspect
import json
import os
import pickle
from dataclasses import FrozenInstanceError, fields

import pandas as pd
import pytest
import typer
from matplotlib.figure import Figure
from support import ROOT, case, one_stage

import epicycle as ec
from epicycle.cli import app

RELEASED = ROOT / "tests" / "released"
SIR = case("sir-seasonal")
COUNTS = pd.DataFrame({"t": [0.05, 0.1, 0.15, 0.2, 0.25], "n": [15, 140, 420, 200, 40]})
FLU = ec.load(ROOT / "tests" / "cases" / "richer" / "school-flu.toml")
IN_BED = ROOT / "tests" / "cases" / "richer" / "school-flu.csv"
RESULTS = {
    "r0": lambda: ec.r0(SIR, verify=True),
    "type_number": lambda: ec.type_number(SIR, "I"),
    "growth_rate": lambda: ec.growth_rate(SIR),
    "check": lambda: ec.check(SIR),
    "formula": lambda: ec.formula(case("malaria-ross")),
    "sensitivity": lambda: ec.sensitivity(SIR),
    "control": lambda: ec.control(SIR, "ratio"),
    "campaign": lambda: ec.control(SIR, "ratio", factor=0.5, duration=0.25),
    "best_date": lambda: ec.control(one_stage(2, pulses={"cull": "I -> : I / 2 at 0.5"}), "cull"),
    "infection_season": lambda: ec.infection_season(SIR),
    "reproductive_value": lambda: ec.reproductive_value(SIR),
    "simulate": lambda: ec.simulate(SIR),
    "stochastic": lambda: ec.simulate(case("chikungunya-reunion"), end=30, stochastic=True, runs=3, seed=0),
    "final_size": lambda: ec.final_size(SIR),
    "final_size_scan": lambda: ec.final_size_scan(SIR, "ratio", [2, 3]),
    "serosurvey": lambda: ec.serosurvey(0.5),
    "early_growth": lambda: ec.early_growth(SIR, 10, at=0),
    "cycle": lambda: ec.cycle(case("malaria-ross")),
    "bifurcation": lambda: ec.bifurcation(case("malaria-ross"), "bites", [10, 20]),
    "risk": lambda: ec.risk(SIR, {"I": 1}),
    "series": lambda: ec.series(ec.bombay_deaths()),
    "fit": lambda: ec.fit(
        case("malaria-ross").with_parameters(S=1000),
        COUNTS,
        column="n",
        observe="recovery",
        estimate="reporting",
        starts=1,
    ),
    "likelihood": lambda: ec.likelihood(FLU, IN_BED, stochastic=True, particles=200, replicates=2),
    "stochastic_fit": lambda: ec.fit(
        FLU, IN_BED, estimate="beta", stochastic=True, step=0.5, particles=100, iterations=3, starts=1, intervals=False
    ),
    "posterior": lambda: ec.fit(FLU, IN_BED, estimate="beta", bayes=True, chains=2, draws=20),
    "forecast": lambda: ec.forecast(FLU, IN_BED, until=16, particles=200),
    "fit_to_observations": lambda: ec.fit(FLU, IN_BED, estimate="beta", starts=1, intervals=False),
    "kermack_mckendrick": ec.kermack_mckendrick,
    "uncertainty": lambda: ec.uncertainty(SIR, {"ratio": "uniform(1, 2)"}, samples=16),
}
NOT_DRAWN = ("formula", "serosurvey", "early_growth")


def assert_pinned(key, found):
    pinned = json.loads((RELEASED / "surface.json").read_text("utf-8"))
    if os.environ.get("EPICYCLE_RECORD"):
        pinned[key] = sorted({*pinned.get(key, ()), *found})
        (RELEASED / "surface.json").write_text(json.dumps(pinned, indent=0, sort_keys=True) + "\n", "utf-8")
    assert sorted(set(found)) == pinned[key]


def arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{name}({each.name if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f'{k}: {each.name}'})"
        for k, each in enumerate(parameters)
    ]


def test_names_and_arguments():
    public = {name: getattr(ec, name) for name in ec.__all__}
    called = [
        each
        for name, value in public.items()
        if inspect.isfunction(value) or name.endswith("System")
        for each in arguments(name, value)
    ]
    assert_pinned("python", [*public, *called, *(f"Model.{name}" for name in dir(SIR) if name[0] != "_")])


def test_flags_and_that_the_reference_lists_every_command():
    commands = typer.main.get_command(app).commands
    assert_pinned(
        "flags",
        [
            f"{name} {flag}"
            for name, command in commands.items()
            for each in command.params
            for flag in each.opts
            if flag[0] == "-"
        ],
    )
    reference = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("commands.md", "python.md"))
    assert [name for name in [*commands, *ec.__all__] if f"`{name}" not in reference] == []


def test_dataset_variables():
    assert_pinned("sweep", list(ec.sweep(SIR, {"ratio": [1]}, types=["I"]).data_vars))


@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_results_keep_their_keys_and_print_pickle_and_plot(name):
    result = RESULTS[name]()
    keys = result.to_dict()
    assert_pinned(name, [*keys, *(f".{attribute}" for attribute in dir(result) if attribute[0] != "_")])
    copy = pickle.loads(pickle.dumps(result))
    assert json.dumps(copy.to_dict(), allow_nan=False) == json.dumps(keys)
    assert len(str(copy).splitlines()) > 2
    assert "<h4>" in copy._repr_html_()
    assert len(copy.to_pandas())
    with pytest.raises(FrozenInstanceError):
        setattr(copy, fields(copy)[0].name, None)
    if name not in NOT_DRAWN:
        ax = Figure().subplots()
        assert copy.plot(ax) is ax
        assert ax.has_data()


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.toml")), ids=lambda path: path.stem)
def test_released_model_files_give_the_same_r0(path):
    assert ec.r0(ec.load(path)).value == pytest.approx(
        json.loads((RELEASED / "r0.json").read_text())[path.stem], rel=1e-7
    )


@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
def test_released_draws_give_a_forecast():
    found = ec.forecast(FLU, IN_BED, until=15, stochastic=False, posterior=RELEASED / "school-flu-draws.nc", draws=10)
    assert found.drawn == ("beta", "gamma")
    at_their_means = ec.simulate(FLU.with_parameters(beta=1.6884, gamma=0.4814), end=15).compartments["I"][-1]
    assert found.mean["in_bed"][0] == pytest.approx(at_their_means, rel=0.1)
