"""Random models of several populations, as text for epicycle and as tables for `long_run`.

They have what makes an orbit hard to find: unlike sizes, crowding, jumps, rival stable states, and empty compartments.
"""

import warnings
from dataclasses import dataclass, field

import long_run
import numpy as np
from long_run import ALLEE, CONSTANT, LINEAR, PRODUCT, RICKER, SATURATING, YEAR

import epicycle as ec
from epicycle.batch.problems import Problems
from epicycle.batch.solving import solve
from epicycle.linear.linearise import linearise
from epicycle.threshold.problem import orbit_tolerance
from epicycle.threshold.reproduction import number_of

FORMS = {
    CONSTANT: "1",
    LINEAR: "{a}",
    PRODUCT: "{a} * {b} / {size}",
    SATURATING: "{a} / (1 + {a} / {size})",
    RICKER: "{a} * exp(-{a} / {size})",
    ALLEE: "{a}^2 / ({a} + {size} / 4) / (1 + {a} / {size})",
}
STEADY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
ORBIT_RTOL = 1e-7
"""The orbit must match the long run to this, in each compartment at each time."""


@dataclass
class Recipe:
    """A model under construction. The parameter `vigour` multiplies the vectors' births."""

    random: np.random.Generator
    seasonal: bool
    initial: dict = field(default_factory=dict)
    infected: list = field(default_factory=list)
    lines: list = field(default_factory=list)
    flows: list = field(default_factory=list)
    links: list = field(default_factory=list)

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.5g}")

    def season(self):
        """(level, wave, phase, step, opens, closes), as `long_run.season` reads it."""
        kind = self.random.choice(["steady", "wave", "window", "window", "both"]) if self.seasonal else "steady"
        phase, opens, closes = self.random.uniform(0, YEAR, 3).round(3).tolist()
        level = self.between(0.1, 1)
        wave = round(level * self.random.uniform(0.2, 1), 4) if kind in ("wave", "both") else 0.0
        step = self.between(0.5, 8) if kind in ("window", "both") else 0.0
        return level, wave, phase, step, opens, closes

    def write(self, source, target, rate, season, form):
        level, wave, phase, step, opens, closes = season
        terms = [repr(level)]
        if wave:
            terms.append(f"{wave} * cos(2*pi*(t - {phase})/365)")
        if step:
            terms.append(f"{step} * window(t, {opens}, {closes})")
        self.lines.append(f'f{len(self.lines)} = "{source} -> {target} : {rate} * ({" + ".join(terms)}) * {form}"')

    def flow(self, source, target, rate, form=LINEAR, a=None, b=None, size=1.0, season=STEADY, vigour=False):
        """A flow among the uninfected."""
        a = a or source or target
        self.write(source, target, f"vigour * {rate}" if vigour else rate, season, FORMS[form].format(**locals()))
        self.flows.append((source, target, a, b or a, form, vigour, rate, size, *season))

    def leave(self, source, target, rate):
        """A flow out of an infected compartment."""
        self.write(source, target, rate, STEADY, source)
        self.links.append((source, target, None, (), rate, *STEADY))

    def infect(self, susceptible, target, by, among, rate):
        season = self.season()
        self.write(susceptible, target, rate, season, f"{susceptible} * {by} / ({' + '.join(among)})")
        self.links.append((by, target, susceptible, among, rate, *season))

    def text(self):
        head = ['time_unit = "day"', f"infected = {self.infected}", "[parameters]", "vigour = 1", "[flows]"]
        return "\n".join([*head, *self.lines, "[initial]", *(f"{k} = {v}" for k, v in self.initial.items() if v)])

    def tables(self, vigour):
        healthy = {name: index for index, name in enumerate(self.initial)}
        infected = {name: index for index, name in enumerate(self.infected)}
        flows = [
            [*(healthy.get(name, -1) for name in (source, target, a, b)), form, rate * vigour**scaled, *rest]
            for source, target, a, b, form, scaled, rate, *rest in self.flows
        ]
        links = [
            [infected[by], infected.get(target, -1), healthy.get(susceptible, -1), *rest]
            for by, target, susceptible, _, *rest in self.links
        ]
        among = [[name in link[3] for name in healthy] for link in self.links]
        return long_run.Tables(*(np.array(each, float) for each in (flows, links, among, [*self.initial.values()])))


def add_hosts(recipe, tag):
    """Returns the names of the susceptible and the infectious, all the compartments, and the population's size."""
    S, I, R, V = (letter + tag for letter in "SIRV")
    size, death, between = recipe.between(1, 1e8), recipe.between(0.002, 0.02), recipe.between
    kind = recipe.random.choice(["closed", "recruited", "crowded"])
    recipe.initial |= {S: size * between(0.2, 3), R: size * recipe.random.choice([0.0, 0.3]), V: 0.0}
    recipe.infected.append(I)
    recipe.leave(I, R, between(0.03, 0.5))
    recipe.flow(R, S, between(0.003, 0.05))
    recipe.flow(V, S, between(0.003, 0.05))
    if recipe.random.random() < 0.4:
        recipe.flow(S, V, between(0.001, 0.05), season=recipe.season())
    if kind != "closed":
        for name in (S, R, V):
            recipe.flow(name, "", death)
    if kind == "recruited":
        recipe.flow("", S, death * size, CONSTANT, season=recipe.season())
    if kind == "crowded":
        recipe.flow("", S, death * size / 10, CONSTANT)
        recipe.flow("", S, death * between(2, 10), SATURATING, size=size, season=recipe.season())
    return S, I, (S, I, R, V), size


def add_vectors(recipe):
    """Returns the population's size."""
    size, death, between = recipe.between(1e-2, 1e9), recipe.between(0.02, 0.3), recipe.between
    kind = recipe.random.choice(["saturating", "saturating", "ricker", "logistic", "larvae", "allee", "rivals", "fed"])
    births = {"rate": death * between(1.5, 50), "size": size, "season": recipe.season(), "vigour": True}
    recipe.initial["Sv"] = size * between(0.003, 10)
    recipe.flow("Sv", "", death)
    if kind in ("saturating", "ricker", "allee"):
        recipe.flow("", "Sv", form={"saturating": SATURATING, "ricker": RICKER, "allee": ALLEE}[kind], **births)
    elif kind == "larvae":
        recipe.initial["L"] = 0.0
        recipe.flow("", "L", a="Sv", **births)
        recipe.flow("L", "Sv", between(0.05, 0.3))
        recipe.flow("L", "", between(0.02, 0.2), PRODUCT, b="L", size=size, season=recipe.season())
    else:
        births["rate"] = death * between(1.5, 10)
        recipe.flow("", "Sv", form=CONSTANT if kind == "fed" else LINEAR, **births)
        recipe.flow("Sv", "", death, PRODUCT, b="Sv", size=size)
    if kind == "rivals":
        # Each suppresses the other more than itself, so the start picks the winner. A rival that is absent stays so.
        recipe.initial["W"] = size * between(0.01, 10) * (recipe.random.random() < 0.7)
        recipe.flow("", "W", **(births | {"rate": births["rate"] * between(0.7, 1.4)}))
        recipe.flow("W", "", death)
        recipe.flow("W", "", death, PRODUCT, b="W", size=size)
        recipe.flow("W", "", death * between(1.5, 3), PRODUCT, b="Sv", size=size)
        recipe.flow("Sv", "", death * between(1.5, 3), PRODUCT, b="W", size=size)
    recipe.infected += ["Ev", "Iv"]
    recipe.leave("Ev", "Iv", between(0.05, 0.3))
    recipe.leave("Ev", "", death)
    recipe.leave("Iv", "", death)
    return size


def random_recipe(seed):
    random = np.random.default_rng(seed)
    recipe = Recipe(random, seasonal=random.random() < 0.9)
    vectors = add_vectors(recipe)
    for tag in "ab"[: random.integers(1, 3)]:
        S, I, everyone, hosts = add_hosts(recipe, tag)
        recipe.infect(S, I, "Iv", everyone, recipe.between(0.05, 0.5))
        recipe.infect("Sv", "Ev", I, everyone, float(f"{recipe.between(0.005, 0.2) * hosts / vectors:.5g}"))
        # Direct spread keeps R0 above 0 where the vectors die out.
        recipe.infect(S, I, I, everyone, recipe.between(0.002, 0.1))
    return recipe


def _r0_fault(tables, orbit, value, error):
    truth = long_run.r0(tables, orbit, near=value)
    if abs(value - truth) <= error + long_run.OWN_ERROR * truth:
        return None
    return f"R0 is {value!r} ± {error:.1e}, and the reference has {truth!r}"


def fault(seed):
    """What is wrong with the orbit or R0 of one model, or None. A refusal raises NoAnswerError."""
    recipe = random_recipe(seed)
    model, tables = ec.loads(recipe.text()), recipe.tables(vigour=1.0)
    with warnings.catch_warnings(action="ignore", category=ec.EpicycleWarning):
        # The two halves of `ec.r0`, which does not hand out its orbit.
        linearised = linearise(model, orbit_tolerance(1e-8))
        found, state = number_of(model, linearised.linear, None), linearised.state
    times, orbit = long_run.orbit(tables)
    ours = np.broadcast_to(state.at(times), (len(times), len(model.compartments)))
    for name, truth in zip(recipe.initial, orbit.T, strict=True):
        column = model.compartments.index(name)
        # A compartment on which the infection does not depend is not solved for.
        if name in ("L", "W") and state.moving is not None and column not in state.moving:
            continue
        if (np.abs(ours[:, column] - truth) > ORBIT_RTOL * truth).any():
            return f"{name} is {ours[:, column]} on the orbit, and {truth} after a long run"
    return _r0_fault(tables, orbit, found.value, found.error)


def sweep_faults(seed, points):
    """What is wrong in a compiled sweep, the share that the kernel answered, and the number of refusals."""
    recipe, vigours = random_recipe(seed), np.geomspace(0.7, 2, points)
    # `ec.sweep` would not compile for so few points.
    found = solve(Problems(ec.loads(recipe.text()), {"vigour": vigours}))
    faults = []
    for row in np.flatnonzero(found.status == 0):
        tables = recipe.tables(vigours[row])
        faults.append(_r0_fault(tables, long_run.orbit(tables)[1], found.value[row], found.error[row]))
    return [each for each in faults if each], float(found.fast.mean()), int((found.status != 0).sum())
