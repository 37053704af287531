"""Many random runs of a model of flows, each a particle of the engine, with all that happens in them."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.particles.engine import Engine, as_run
from epicycle.dynamics.particles.workload import Options
from epicycle.errors import InputError, by_interface, option_name, unknown
from epicycle.model.any_model import AnyModel
from epicycle.numerics.stepping.turns import numbered_streams
from epicycle.numerics.threads import Progress

METHODS = ("exact", "leap", "steps")


def _check_choices(seed: int, method: str, substep: float | None) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    if method == "steps" and substep is None:
        raise InputError(f"{option_name('method', 'steps')} needs the length of a step, as {option_name('substep')}")
    if method != "steps" and substep is not None:
        raise InputError(f"{option_name('substep')} goes with {option_name('method', 'steps')}")


def run_ensemble(
    model: AnyModel,
    times: Array,
    runs: int,
    seed: int,
    method: str,
    threads: int | None,
    progress: Progress,
    *,
    on_orbit: Array | None = None,
    substep: float | None = None,
) -> tuple[Array, Array]:
    """The states and the counts of the flows, in individuals, with the axes (run, time, column).

    A state `on_orbit` takes the place of [initial]. `substep` is the longest step of the method "steps".
    """
    _check_choices(seed, method, substep)
    steps = by_interface(python='method="steps" and substep', command="--method steps --substep")
    options = Options(step=steps, particles="runs", can_leap=True)
    each_flow = [[flow] for flow in range(len(as_run(model).structure.flow_names))]
    engine = Engine(model, times, step=substep, tallies=each_flow, leaping=method == "leap", options=options)
    swarm = engine.start(runs, [seed], state=on_orbit, threads=threads)
    if substep is None:
        # Those that a seed has always had here, so that published runs can be made again.
        swarm.streams = numbered_streams([seed], runs)
    record = engine.trace(swarm, threads, progress)
    engine.warn_of_shortage(swarm)
    size = engine.process.size
    return record[..., :size].astype(np.int64), record[..., size:].astype(np.int64)
