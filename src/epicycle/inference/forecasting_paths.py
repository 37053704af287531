"""Draw what may be observed in the rows to come, and sum the draws up as quantiles.

The rows to come are blank rows of the study, so one pass of the filter takes its particles through the data and on.
Independent passes are pooled equally. With a posterior each has its own draw of the parameters, and weighing them by
their likelihoods would count the data a second time.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.errors import EpicycleError, InputError, NoAnswerError, collected_warnings, listing, option_name, warn
from epicycle.inference.band import Band
from epicycle.inference.expected import Expected
from epicycle.inference.particle_filter import Failure, ParticleFilter
from epicycle.inference.replicates import failure_in_words
from epicycle.inference.study import Study
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics.threads import Progress, in_threads, thread_count

BATCHES = 10
"""The passes fall into so many batches, whose scatter gives the Monte Carlo error."""
MOST_KEPT = 20_000_000
"""Of paths times rows times observations: 160 MB. Beyond it, only some of each filter's particles are kept."""
FEWEST_PATHS = 1000
"""That limit may not leave fewer, or ten would decide the 1% quantile."""
_LAST_ROWS = 4
"""The state that a forecast starts from rests mainly on so many rows. Empirical."""
_FEW_PARTICLES = 5.0
"""Fewer effective particles than this cannot show how uncertain the state is."""
_SOME = 0.1
"""Trouble in this share of the passes fills the tails of the 90% band."""
_FAR_OUT = 1e-4
"""A deterministic run misses a value that lies in a tail of this probability."""
_BESIDE = 1e-3
"""A filter is beside a value that lies in a tail of this probability, given the rows before."""
_OBSERVING = 2
"""The last word of the seed of the observations. The filter's own are 0 and 1."""


@dataclass(frozen=True, eq=False)
class Pass:
    """`draws` has the axes (path, row to come, observation). `effective` is for each of the last known rows.

    `surprises` are those of their values that a filter did not expect, though it could go on.
    """

    draws: Array
    failures: list[Failure]
    effective: Array | None = None
    surprises: list[Failure] = field(default_factory=list)


Passer = Callable[[InnerModel | GroupedModel, Sequence[int]], Pass]
"""Makes one pass, from a model and a seed."""


@dataclass(frozen=True, eq=False)
class Pooled:
    """The Monte Carlo `errors` are those of the `band`'s values. `mean` has the axes (row, observation)."""

    band: Band
    errors: Array
    mean: Array
    paths: int


def paths_in_each(passes: int, wanted: int, rows: int, observations: int) -> int:
    """How many of the `wanted` paths of each pass there is room for."""
    room = MOST_KEPT // (rows * observations)
    if room < max(FEWEST_PATHS, passes):
        raise InputError(
            f"{rows:,} rows of {observations:,} observations are over the limit of "
            f"{MOST_KEPT // max(FEWEST_PATHS, passes):,} values to forecast. "
            f"Give an earlier {option_name('until')}, or longer rows with {option_name('every')}"
        )
    return min(wanted, room // passes)


@contextmanager
def _naming_the_draw(values: Mapping[str, float]) -> Iterator[None]:
    try:
        yield
    except EpicycleError as error:
        if not values:
            raise
        drawn = listing((f"{name} = {value:.5g}" for name, value in values.items()), 8)
        kind = InputError if isinstance(error, InputError) else NoAnswerError
        raise kind(f"with the posterior's draw {drawn}: {error}") from None


def _surprises(own: ParticleFilter, row: int, columns: Array) -> list[Failure]:
    """A wide law lets particles that are all far off keep even weights, so the effective number does not show it."""
    t, values = own.study.rows.ends[row], own.study.rows.values[row]
    at_most = own.observing.cdf(t, columns, values).mean(axis=0)
    # The float below a count is less than it, and that below a measurement as good as the same.
    at_least = 1 - own.observing.cdf(t, columns, np.nextafter(values, -np.inf)).mean(axis=0)
    places = np.flatnonzero(np.minimum(at_most, at_least) < _BESIDE / len(values)).tolist()
    if not places:
        return []
    means = own.observing.means(t, columns)
    return [Failure(row, place, means[:, place].min(), means[:, place].max()) for place in places]


class ByFilter:
    """The study's rows after the first `known` are to come."""

    def __init__(self, study: Study, known: int, paths: int, *, step: float | None, particles: int) -> None:
        self._filter = ParticleFilter(study, step)
        self._known = known
        self._particles = particles
        self._threads = 1
        # Copies of one particle are neighbours, so even steps take the most varied paths.
        self._kept = np.arange(paths) * particles // paths

    def prepare(self, values: Sequence[Mapping[str, float]], threads: int | None) -> None:
        """For a pass at each of the `values`: refuse hours of work, and share out the threads that are left over."""
        study, typical = self._filter.study, values[len(values) // 2]
        self._threads = max(thread_count(threads) // len(values), 1)
        with _naming_the_draw(typical):
            model = study.model.varied(typical)
            engine, state = self._filter.with_model(model).engine, study.first_state(model)
            # A model file may be one that a fit wrote, whose start is seldom whole.
            engine.check(self._particles, state if study.from_orbit else None, threads, fitted=True, passes=len(values))

    def one_pass(self, model: InnerModel | GroupedModel, seed: Sequence[int]) -> Pass:
        own, rows, known = self._filter.with_model(model), self._filter.study.rows, self._known
        draws = np.empty((len(self._kept), len(rows) - known, len(rows.names)))
        random = np.random.default_rng([*seed, _OBSERVING])
        surprises: list[Failure] = []

        def observe(row: int, swarm: Swarm) -> None:
            if known - _LAST_ROWS <= row < known:
                surprises.extend(_surprises(own, row, own.engine.in_model_units(swarm)))
            elif row >= known:
                columns = own.engine.in_model_units(swarm)[self._kept]
                draws[:, row - known] = own.observing.draw(rows.ends[row], columns, random)

        filtered = own.run(self._particles, seed, before_weighing=observe, threads=self._threads)
        return Pass(draws, filtered.failures, filtered.effective[:known][-_LAST_ROWS:], surprises)


class ByEquations:
    """The deterministic run, which the data do not correct. Only the observations have chance in them."""

    def __init__(self, study: Study, known: int, paths: int) -> None:
        self._study = study
        self._known = known
        self._paths = paths
        self._expected = Expected(study)

    def _misses(self, model: InnerModel | GroupedModel, columns: Array) -> list[Failure]:
        """Among the last known rows."""
        rows, observing = self._study.rows, self._expected.observing.with_model(model)
        last = np.arange(self._known)[-_LAST_ROWS:]
        at, values = (rows.ends[last], columns[last]), rows.values[last]
        is_far = (values < observing.quantiles(*at, _FAR_OUT)) | (values > observing.quantiles(*at, 1 - _FAR_OUT))
        means = observing.means(*at)
        return [Failure(last[k], place, means[k, place], means[k, place]) for k, place in np.argwhere(is_far).tolist()]

    def one_pass(self, model: InnerModel | GroupedModel, seed: Sequence[int]) -> Pass:
        columns, ends = self._expected(model), self._study.rows.ends[self._known :]
        for_each_path = np.broadcast_to(ends, (self._paths, len(ends)))
        random = np.random.default_rng([*seed, _OBSERVING])
        draws = self._expected.observing.with_model(model).draw(for_each_path, columns[self._known :], random)
        return Pass(draws, self._misses(model, columns))

    def exactly(self, levels: tuple[float, ...]) -> Pooled:
        """With known parameters the forecast is the observations' own law, and needs no draws."""
        model, observing = self._study.model, self._expected.observing
        columns = self._expected(model)
        _warn_of_misses(self._study, [self._misses(model, columns)])
        at = self._study.rows.ends[self._known :], columns[self._known :]
        band = Band.of_quantiles(lambda level: observing.quantiles(*at, level), levels)
        return Pooled(band, np.zeros_like(band.values), observing.means(*at), paths=0)


def _last_common(failures: Sequence[list[Failure]], share: float) -> Failure | None:
    """The latest that more than a `share` of the passes have, with the range of them all."""
    counts = Counter((each.row, each.observation) for own in failures for each in own)
    latest = max((place for place, count in counts.items() if count > share * len(failures)), default=None)
    if latest is None:
        return None
    alike = [each for own in failures for each in own if (each.row, each.observation) == latest]
    return Failure(*latest, low=min(each.low for each in alike), high=max(each.high for each in alike))


def _warn_of_misses(study: Study, misses: Sequence[list[Failure]]) -> None:
    if (miss := _last_common(misses, 0.5)) is not None:
        rows = study.rows
        warn(
            f"the forecast starts from the wrong place: in the row of {rows.describe(miss.row)}, "
            f"'{rows.names[miss.observation]}' is {rows.values[miss.row, miss.observation]:.6g}, and the deterministic "
            f"run expects about {(miss.low + miss.high) / 2:.4g}. Fit the parameters, or let a stochastic "
            "forecast follow the data"
        )


def _warn_of_a_lost_filter(study: Study, known: int, passes: Sequence[Pass]) -> None:
    failures, effective = [each.failures for each in passes], np.array([each.effective for each in passes])
    advice = f"Check the data. If they are right, try more {option_name('particles')}, more noise or other parameters"
    first_of_the_last = known - effective.shape[1]
    late = _last_common(failures, _SOME)
    usual = np.median(effective, axis=0)
    if late is not None and late.row >= first_of_the_last:
        if late.high == 0:
            advice = "The particles have no cases left: the model may need imports, or more cases at the start"
        warn(
            "the forecast may start from the wrong place, as the filter lost the data at their end: no particle can "
            f"explain the row of {failure_in_words(study, late)}. {advice}"
        )
    elif usual.min() < _FEW_PARTICLES:
        row = study.rows.describe(first_of_the_last + int(usual.argmin()))
        warn(
            "the forecast may start from the wrong place, with bands that are too narrow: in the row of "
            f"{row}, the filter was down to {usual.min():.2g} effective particles. {advice}"
        )
    elif (beside := _last_common([each.surprises for each in passes], 0.5)) is not None:
        warn(
            "the forecast may start from the wrong place, as the filter did not expect the row of "
            f"{failure_in_words(study, beside)}. Fit the parameters with the same step, or give the model more noise"
        )
    elif (early := _last_common(failures, 0.5)) is not None:
        warn(
            f"no particle can explain the row of {failure_in_words(study, early)}. The filter followed the last "
            f"rows, but may be wrong about what they do not show, such as the susceptibles. {advice}"
        )


def _summed_up(draws: Array, levels: tuple[float, ...]) -> Pooled:
    """From `draws` with the axes (pass, path, row, observation).

    The paths of one filter share ancestors, so the error is from the scatter of whole batches of passes. It is taken
    round the pooled quantile, which adds a small batch's bias and errs on the large side.
    Neighbouring draws of a posterior are in one batch, so their correlation counts too.
    """
    paths = draws.reshape(-1, *draws.shape[2:])
    band = Band.of_draws(paths, levels)
    batches = (batch.reshape(-1, *draws.shape[2:]) for batch in np.array_split(draws, BATCHES))
    squares = sum((Band.of_draws(batch, levels).values - band.values) ** 2 for batch in batches)
    return Pooled(band, np.sqrt(squares / (BATCHES * (BATCHES - 1))), paths.mean(axis=0), len(paths))


def pooled(
    study: Study,
    one_pass: Passer,
    values: Sequence[Mapping[str, float]],
    levels: tuple[float, ...],
    *,
    seed: int,
    threads: int | None,
    progress: Progress,
) -> Pooled:
    """Of a pass for each of the `values` of the parameters."""

    def run(index: int) -> tuple[Pass, list[str]]:
        """With its warnings, which the caller would not hear from another thread."""
        with _naming_the_draw(values[index]), collected_warnings() as warnings:
            return one_pass(study.model.varied(values[index]), (seed, index)), warnings

    draws: Array = np.empty(0)
    passes, messages = [], []
    progress(0, len(values))
    for index, (each, warnings) in enumerate(in_threads(run, range(len(values)), threads)):
        if index == 0:
            draws = np.empty((len(values), *each.draws.shape))
        draws[index] = each.draws
        passes.append(replace(each, draws=draws[index]))
        messages += warnings
        progress(index + 1, len(values))
    for message in dict.fromkeys(messages):
        warn(message)
    if passes[0].effective is not None:
        _warn_of_a_lost_filter(study, len(study.rows) - draws.shape[2], passes)
    else:
        _warn_of_misses(study, [each.failures for each in passes])
    return _summed_up(draws, levels)
