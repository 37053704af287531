"""Iterated filtering and its profiles, against a toy with an exact likelihood and against closed forms."""

import math
from operator import itemgetter

import numpy as np
import pytest
from linear_toy import LinearToy

from epicycle.inference.iterated.climbing import Climbed, Shape, first_shape
from epicycle.inference.iterated.cloud import Cloud, Space, within_plane
from epicycle.inference.iterated.intervals import with_profiles
from epicycle.inference.iterated.profiles import traced
from epicycle.inference.iterated.search import Search, Summit
from epicycle.inference.iterated.smoothing import CUTOFF, smoothed
from epicycle.inference.spreading import Spread, Watch, spreading


class InTurn(Spread):
    """Without threads, which would take most of the time here."""

    def _in_threads(self, work, tasks):
        return [(work(task, Watch()), []) for task in tasks]


@pytest.fixture
def spread():
    with spreading(1) as real:
        yield InTurn(1, None, real._progress, real._asked_to_stop)


class Surface:
    """A known log-likelihood, shared evenly among a few rows, with no hidden state."""

    legs = 4

    def __init__(self, function, lows, highs):
        self.function = function
        self.space = Space(np.array(lows, float), np.array(highs, float), np.zeros(len(lows), bool))

    def plain(self, z, particles, seed, watch, threads):
        return float(self.function(*z)) + 0.05 * np.random.default_rng(seed).normal()

    def perturbed(self, cloud, seed, watch, threads):
        random, total, count = np.random.default_rng(seed), 0.0, len(cloud.points)
        for leg in range(self.legs):
            cloud.walk_on(leg)
            logs = self.function(*cloud.points.T) / self.legs
            running = np.cumsum(np.exp(logs - logs.max()))
            total += logs.max() + math.log(running[-1] / count)
            cloud.resample(np.searchsorted(running / running[-1], (np.arange(count) + random.random()) / count))
        return total


def maximised(surface, spread, start):
    search = Search(surface, spread, seed=0, particles=200)
    return search, search.settled(search.from_starts(np.array(start, float), 1, 30)[0])


def test_the_maximum_and_a_profile_are_those_of_the_kalman_filter(spread):
    toy = LinearToy(rows=40, seed=0)
    search, summit = maximised(toy, spread, [0.3, 0.4, 0.5, 1.5])
    assert toy.exact(toy.maximum()) - toy.exact(summit.z) < 0.5
    assert summit.height.value == pytest.approx(toy.exact(summit.z), abs=1)

    def total(z):
        return z[0] + math.exp(z[1])

    [profile] = traced(search, summit.climbed, [total])
    exact = toy.exact_ends(total)
    assert profile.ends() == pytest.approx(exact, abs=0.2 * np.ptp(exact))


def test_the_walk_finds_its_own_scale_and_correlation(spread):
    """The sum is known to 0.001, and the difference to 0.1."""
    surface = Surface(lambda a, b: -(((a + b - 1) / 1e-3) ** 2 + ((a - b) / 0.1) ** 2) / 2, [-9, -9], [9, 9])
    search, summit = maximised(surface, spread, [0, 0.4])
    assert surface.function(*summit.z) > -0.2
    [profile] = traced(search, summit.climbed, [itemgetter(0)])
    assert profile.ends() == pytest.approx([0.5 - 0.098, 0.5 + 0.098], abs=0.01)


def test_ends_are_open_at_a_bound_and_on_a_plateau_and_closed_at_a_cliff(spread):
    def function(a, b, c):
        return -(((a - 1.1) / 0.2) ** 2) / 2 - np.exp(2 * b) - 50 * (np.abs(c) > 0.5)

    search, summit = maximised(Surface(function, [-9, -20, -9], [1, 20, 9]), spread, [0, 0, 0])
    a, b, c = traced(search, summit.climbed, [itemgetter(index) for index in range(3)])
    assert summit.z[0] <= 1
    assert a.ends() == (pytest.approx(1.1 - 0.2 * math.sqrt(2 * CUTOFF + 0.25), abs=0.03), None)
    assert b.ends() == (None, pytest.approx(math.log(CUTOFF) / 2, abs=0.1))
    assert c.ends() == pytest.approx([-0.5, 0.5], abs=0.06)


def test_the_estimate_stays_on_a_curved_ridge(spread):
    surface = Surface(lambda a, b: -(((np.exp(a) + np.exp(b) - 2) / 0.005) ** 2) / 2, [-9, -9], [9, 9])
    _, summit = maximised(surface, spread, [0.3, 0.3])
    assert surface.function(*summit.z) > -1


def test_a_profile_that_finds_a_higher_point_moves_the_estimate(spread):
    search = Search(Surface(lambda a: -(((a - 1) / 0.1) ** 2) / 2, [-9], [9]), spread, seed=0, particles=100)
    z, shape = np.array([0.6]), Shape(np.array([[0.01]]), np.array([[0.01]]), 0.0)
    summit, profiles = with_profiles(
        search, Summit(Climbed.staying(z, shape), *search.heights([z])), lambda z: 2 * z[0]
    )
    assert summit.z == pytest.approx([1], abs=0.03)
    assert not profiles.each[0].misses_the_estimate
    assert traced(search, Climbed.staying(z, shape), [itemgetter(0)])[0].misses_the_estimate
    assert np.array(profiles.ends) == pytest.approx(np.array([[0.804, 1.196], [1.608, 2.392]]), abs=0.01)


def test_a_given_start_is_not_left_for_a_lower_point(spread):
    search = Search(Surface(lambda a: -(a**2), [-9], [9]), spread, seed=0, particles=100)
    summit = Summit(Climbed.staying(np.array([2.0]), first_shape(1)), *search.heights([np.array([2.0])]))
    assert [search.no_lower_than(np.array([given]), summit).z[0] for given in (0.0, 3.0)] == [0, 2]


def test_a_cloud_walks_as_far_as_asked_and_what_acts_on_the_start_only_there():
    space = Space(np.full(3, -np.inf), np.full(3, np.inf), np.array([False, False, True]))
    walk = within_plane(np.array([[2, 0.5, 0.8], [0.5, 1, 0], [0.8, 0, 1]]), np.ones(3))
    cloud = Cloud(space, np.zeros((20_000, 3)), walk, 5, np.random.default_rng(0))
    at_start = cloud.points[:, 2].copy()
    for leg in range(5):
        cloud.walk_on(leg)
    assert np.array_equal(cloud.points[:, 2], at_start)
    assert np.cov(cloud.points.T) == pytest.approx(walk, abs=0.03)
    assert np.abs(cloud.points.sum(axis=1)).max() < 1e-6


def test_a_profile_without_noise_has_the_usual_ends():
    places = np.linspace(-3, 3, 11)
    assert smoothed(places, -(places**2) / 2, 0.0).ends == pytest.approx([-1.96, 1.96], abs=1e-3)


def test_the_cutoff_is_that_of_the_published_adjustment_with_the_curvature_uncertain_too():
    places, a, variance = np.linspace(-3.5, 3.5, 11), 0.5, 2.0
    error_of_the_top = math.sqrt(variance / np.sum(places**2)) / (2 * a)
    published = 3.841 * (a * error_of_the_top**2 + 1 / 2)
    from_the_curvature = variance / (len(places) * np.var(places**2)) * 1.96**4 / 2
    found = smoothed(places, -a * places**2, variance)
    assert found.levels == pytest.approx([-published - from_the_curvature] * 2, abs=0.01)
    assert found.ends[1] == pytest.approx(math.sqrt(-found.levels[1] / a), abs=1e-3)
