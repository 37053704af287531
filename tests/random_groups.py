"""Random models with groups, each as a text with indices and as the same flows written out by plain loops."""

import json
from itertools import product

import numpy as np
from support import model_text

AGES = ["0-4", "5-14", "15-64", "65+"]
TOWNS = ["01000", "Hill Town", "St John's", "[a,b)"]


def _draw(random, *shape, low=0.5, high=1.5):
    return random.uniform(low, high, shape).round(3)


class Pair:
    """SEIRS by age and town. The seed decides its sizes and values, and which optional flows it has."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.ages, self.towns = AGES[: random.integers(2, 4)], TOWNS[random.integers(0, 2) :][: random.integers(2, 4)]
        a, k = len(self.ages), len(self.towns)
        self.contacts = _draw(random, a, a) * 30
        # Some towns are all but cut off, so that their multipliers are close and their order matters.
        self.visits = np.eye(k) + _draw(random, k, k) * random.choice([0, 1e-4, 0.2], (k, k))
        self.people, self.phase, self.recovery = _draw(random, a, k) * 1e4, _draw(random, k), _draw(random, a) * 40
        self.terms, self.moving, self.births = random.random(3) < 0.5
        self.season = "(1 + 0.4 * cos(2*pi*(t - {})))" + (" * (1 - 0.3 * window(t, 0.5, 0.7))" if self.terms else "")
        self.order = random.permutation(k)

    def grouped(self, shuffled=False):
        """With `shuffled`, the towns are listed in another order, and their tables are given by label."""
        towns = [self.towns[k] for k in self.order] if shuffled else self.towns
        by_town = dict(zip(self.towns, self.phase.tolist(), strict=True))
        rows = [[self.towns[i], self.towns[j], self.visits[i, j]] for i, j in np.argwhere(self.visits)]
        people = [[age, town, self.people[i, j]] for (i, age), (j, town) in product(*map(enumerate, self.both))]
        flows = {
            "infection": "S[age, town] -> E[age, town] : S[age, town] * force[age, town]",
            "onset": "E[age, town] -> I[age, town] : sigma * E[age, town]",
            "recovery": "I[age, town] -> R[age, town] : gamma[age] * I[age, town]",
        }
        if self.moving:
            flows["moving"] = "I[age, town] -> I[age, town'] : visits[town, town'] * I[age, town]"
        if self.births:
            flows["birth"] = "-> S[0-4, town] : people[0-4, town] * (1 + 0.5 * sin(2*pi*(t - phase[town])))"
            flows["ageing"] = "X[age, town] -> X[age+1, town] : 0.3 * X[age, town] for X in S, E, I, R"
            flows["death"] = "X[age, town] -> : mu * X[age, town] for X in S, E, I, R"
        met = "sum(town', visits[town, town'] * I[age', town'] / N[age', town'])"
        define = {
            "N[age, town]": "S[age, town] + E[age, town] + I[age, town] + R[age, town]",
            "force[age, town]": f"q * {self.season.format('phase[town]')} * sum(age', C[age, age'] * {met})",
        }
        text = model_text(
            flows,
            "EI",
            groups={"age": self.ages, "town": towns},
            define=define,
            initial={"S[age, town]": "people[age, town]", f'I[0-4, "{self.towns[0]}"]': 5},
            parameters={"q": 1, "sigma": 50, "mu": 0.4, "gamma[age]": self.recovery.tolist()},
        )
        inline = ", ".join(f"{json.dumps(town)} = {phase}" for town, phase in by_town.items())
        tables = [
            f'"C[age, age\']" = {self.contacts.tolist()}',
            f'"phase[town]" = {{ {inline} }}',
            f'"visits[town, town\']" = {{ absent = 0, rows = {json.dumps(rows)} }}',
            f'"people[age, town]" = {{ rows = {json.dumps(people)} }}',
        ]
        return text.replace("[parameters]\n", "\n".join(["[parameters]", *tables, ""]))

    @property
    def both(self):
        return self.ages, self.towns

    def by_hand(self):
        """Compartments are called S_0_1 and so on. `scale` multiplies the contacts."""
        members = list(product(range(len(self.ages)), range(len(self.towns))))
        flows, define, initial = {}, {}, {"I_0_0": 5}
        for a, k in members:
            here = f"{a}_{k}"
            define[f"N_{here}"] = " + ".join(f"{name}_{here}" for name in "SEIR")
            initial[f"S_{here}"] = self.people[a, k]
            met = " + ".join(f"{self.contacts[a, b] * self.visits[k, j]} * I_{b}_{j} / N_{b}_{j}" for b, j in members)
            season = self.season.format(self.phase[k])
            flows[f"infection_{here}"] = f"S_{here} -> E_{here} : q * scale * {season} * S_{here} * ({met})"
            flows[f"onset_{here}"] = f"E_{here} -> I_{here} : sigma * E_{here}"
            flows[f"recovery_{here}"] = f"I_{here} -> R_{here} : gamma_{a} * I_{here}"
            for j in range(len(self.towns)):
                if self.moving and j != k:
                    flows[f"moving_{here}_{j}"] = f"I_{here} -> I_{a}_{j} : {self.visits[k, j]} * I_{here}"
            if self.births and a == 0:
                flows[f"birth_{k}"] = f"-> S_{here} : {self.people[0, k]} * (1 + 0.5 * sin(2*pi*(t - {self.phase[k]})))"
            for name in "SEIR" if self.births else "":
                flows[f"death_{name}_{here}"] = f"{name}_{here} -> : mu * {name}_{here}"
                if a + 1 < len(self.ages):
                    flows[f"ageing_{name}_{here}"] = f"{name}_{here} -> {name}_{a + 1}_{k} : 0.3 * {name}_{here}"
        parameters = {"q": 1, "scale": 1, "sigma": 50, "mu": 0.4}
        parameters |= {f"gamma_{a}": rate for a, rate in enumerate(self.recovery)}
        infected = [f"{name}_{a}_{k}" for name in "EI" for a, k in members]
        return model_text(flows, infected, parameters=parameters, define=define, initial=initial)

    def names(self, name):
        """Pairs of a member's name with groups, and its name by hand."""
        for (a, age), (k, town) in product(*map(enumerate, self.both)):
            label = f'"{town}"' if "," in town else town
            yield f"{name}[{age}, {label}]", f"{name}_{a}_{k}"
