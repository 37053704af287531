"""Posteriors by quadrature, for models whose likelihood is exact. They share no code with the package."""

import numpy as np
from scipy import stats
from scipy.linalg import expm


def distribution(values, weights):
    """`values` on a grid in order, and the share of the `weights` below each."""
    order = np.argsort(values.ravel())
    masses = weights.ravel()[order] / weights.sum()
    return values.ravel()[order], np.cumsum(masses) - masses / 2


def sir_likelihood(contact, gamma, susceptible, infected, in_bed):
    """Of daily Poisson counts of I in the Markov SIR model, by the forward algorithm over all its states."""
    size = susceptible + infected
    states = [(s, i) for s in range(susceptible + 1) for i in range(size - s + 1)]
    place = {state: k for k, state in enumerate(states)}
    rates = np.zeros((len(states), len(states)))
    for (s, i), k in place.items():
        if s and i:
            rates[k, place[s - 1, i + 1]] = contact * s * i
        if i:
            rates[k, place[s, i - 1]] = gamma * i
    day = expm(rates - np.diag(rates.sum(axis=1)))
    chances = np.eye(len(states))[place[susceptible, infected]]
    for count in in_bed:
        chances = chances @ day * stats.poisson.pmf(count, [i for _, i in states])
    return chances.sum()


def misses(entry, values, weights):
    """How far a fit's median and interval are from the true ones, each in its own Monte Carlo errors.

    The share of the posterior below a drawn quantile has the variance p (1 - p) / ESS.
    """
    found = []
    for key, level, size in (("value", 0.5, "ess"), ("low", 0.025, "ess_tail"), ("high", 0.975, "ess_tail")):
        below = np.interp(entry[key], *distribution(values, weights))
        found.append((below - level) / np.sqrt(level * (1 - level) / entry[size]))
    return np.array(found)


def flu_posterior(in_bed, points=120):
    """The deterministic school's beta, gamma and posterior weights, on a grid that holds all of its mass."""
    beta, gamma = np.meshgrid(np.linspace(1.6, 1.78, points), np.linspace(0.42, 0.55, points))
    state, step = np.array([762 + 0 * beta, 1 + 0 * beta]), 0.1

    def slope(state):
        infection = beta * state[0] * state[1] / 763
        return np.array([-infection, infection - gamma * state[1]])

    logs = 0.0
    for count in in_bed:
        for _ in range(10):
            k1 = slope(state)
            k2 = slope(state + step / 2 * k1)
            k3 = slope(state + step / 2 * k2)
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + step * k3))
        logs = logs + count * np.log(state[1]) - state[1]
    return beta, gamma, np.exp(logs - logs.max())
