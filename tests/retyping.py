"""Random models whose flows are known, typed as equations in many ways. SymPy does the algebra."""

import random
import re
from dataclasses import dataclass, field

import sympy as sp
from support import model_text


@dataclass
class Draft:
    """`flows` are (source, target, rate). A compartment in `left_out` has no equation, and stands for a text."""

    rng: random.Random
    flows: list = field(default_factory=list)
    infected: list = field(default_factory=list)
    parameters: dict = field(default_factory=dict)
    define: dict = field(default_factory=dict)
    initial: dict = field(default_factory=dict)
    left_out: dict = field(default_factory=dict)
    weather: dict = field(default_factory=dict)
    ordinary: bool = True

    def constant(self, low, high=None):
        name = f"p{len(self.parameters)}"
        self.parameters[name] = float(f"{low if high is None else self.rng.uniform(low, high):.3g}")
        return name

    def named(self, text):
        name = f"d{len(self.define)}"
        self.define[name] = text
        return name

    def temperature(self):
        if not self.weather and "T" not in self.define:
            if self.rng.random() < 0.5:
                self.weather = {"series.T": {"values": [21, 24, 29, 26]}}
            else:
                self.define["T"] = "25 + 4*cos(2*pi*t)"
        return "T"

    def rate(self, size):
        """A positive rate of about `size`, in one of the forms that papers use."""
        size *= self.rng.uniform(0.7, 1.4)
        match self.rng.randrange(12):
            case 0 | 1:
                return self.named(f"{self.constant(size)}*(1 + {self.constant(0.1, 0.9)}*cos(2*pi*t))")
            case 2:
                return self.named(f"{self.constant(size)} - {self.constant(size / 2)}*sin(2*pi*t)")
            case 3:
                return self.named(f"({self.temperature()} - 16)/{9 / size:.3g}")
            case 4:
                c0, c1, c2 = (self.constant(size * each) for each in (3.1, 0.2, 0.005))
                return self.named(f"{c0} - {c1}*{self.temperature()} + {c2}*T^2")
            case 5:
                return self.named(f"{size:.3g}*(1 + 0.5*cos(2*pi*t))")
            case 6:
                self.parameters[name := f"f{len(self.parameters)}"] = f"1/{self.constant(1 / size)}"
                return name
        return self.constant(size)


def _population(draft, tag, force, speed):
    """Susceptibles, perhaps a latent stage, and one or two kinds of case. `force(total)` is that of infection."""
    rng, flows = draft.rng, []
    s, e, i, a, r, v = (letter + tag for letter in "SEIARV")
    latent, two, immune, vaccine = (rng.random() < chance for chance in (0.6, 0.3, 0.6, 0.2))
    infected = [e] * latent + [i] + [a] * two
    members = [s, *infected, *[r] * immune, *[v] * vaccine]
    size = draft.constant(rng.choice([1, 1000]))
    births = rng.choice(["none", "constant", "replacing", "logistic"])
    eliminated = births in ("none", "replacing") and rng.random() < 0.4
    total = size if eliminated or rng.random() < 0.4 else draft.named(" + ".join(members))
    contact = force(total, size)
    onset = [(e, f"{draft.rate(2 * speed)}*{e}")] if latent else [(s, f"{contact}*{s}")]
    flows += [(s, e, f"{contact}*{s}")] * latent
    share = draft.constant(0.2, 0.8)
    for source, rate in onset:
        flows += [(source, i, f"{share}*{rate}"), (source, a, f"(1 - {share})*{rate}")] if two else [(source, i, rate)]
    flows += [(each, r if immune else s, f"{draft.rate(speed)}*{each}") for each in infected if each != e]
    if immune:
        flows.append((r, s, f"{draft.constant(0.3, 1)}*{r}"))
    if vaccine:
        flows += [(s, v, f"{draft.constant(0.2, 1)}*{s}"), (v, s, f"{draft.constant(0.2, 1)}*{v}")]
        flows.append((v, infected[0], f"{draft.constant(0.1, 0.5)}*{contact}*{v}"))
    if births != "none":
        death, everyone = draft.rate(speed / 4), " + ".join(members)
        crowding = f" + {draft.constant(0.5, 1)}*({everyone})/{size}" if births == "logistic" else ""
        flows += [(each, None, f"({death}{crowding})*{each}") for each in members]
        born = {"constant": f"{death}*{size}", "replacing": f"{death}*({everyone})"}
        flows.append((None, s, born.get(births) or f"({death} + {draft.constant(0.5, 1)})*({everyone})"))
        if not eliminated and rng.random() < 0.3:
            flows.append((i, None, f"{draft.rate(speed / 5)}*{i}"))
        if births == "replacing" and not eliminated and rng.random() < 0.3:
            inherited = f"{draft.constant(0.1, 0.5)}*{death}*{i}"
            flows[-1 if flows[-1][0] is None else -2] = (None, s, f"{born[births]} - {inherited}")
            flows.append((None, infected[0], inherited))
            draft.ordinary = False
    if eliminated:
        draft.left_out[s] = f"({size} - {' - '.join(members[1:])})"
    draft.flows += flows
    draft.infected += infected
    draft.initial[s] = size


def random_draft(seed):
    draft = Draft(random.Random(seed))
    rng = draft.rng
    match rng.choice(["direct", "direct", "vector", "water"]):
        case "direct":
            saturation = f"/(1 + {draft.constant(0.1, 1)}*Ih)" if rng.random() < 0.2 else ""
            _population(draft, "h", lambda total, size: f"{draft.rate(12)}*Ih/{total}{saturation}", 5)
        case "vector":
            _population(draft, "h", lambda total, size: f"{draft.rate(15)}*Iv/{total}", 4)
            hosts = draft.initial["Sh"]
            _population(draft, "v", lambda total, size: f"{draft.rate(15)}*Ih/{hosts}", 8)
        case "water":
            half = draft.constant(100, 1000)
            direct = f" + {draft.rate(2)}*Ih/{half}" if rng.random() < 0.5 else ""
            _population(draft, "h", lambda total, size: f"({draft.rate(5)}*W/({half} + W){direct})", 5)
            draft.flows += [(None, "W", f"{draft.rate(300)}*Ih"), ("W", None, f"{draft.rate(6)}*W")]
            draft.infected.append("W")
    return draft


def _text(draft, flows=None, *, initial=None, define=None, **tables):
    define = draft.define if define is None else define
    tables |= {"parameters": draft.parameters, "define": define, "initial": initial or draft.initial}
    return model_text(flows, draft.infected, **tables, **draft.weather)


def as_flows(draft):
    return _text(draft, [f"{source or ''} -> {target or ''} : {rate}" for source, target, rate in draft.flows])


def _replaced(text, meanings):
    return re.sub(r"[A-Za-z]\w*", lambda word: meanings.get(word[0], word[0]), text)


def sides_of(draft):
    """The equations as a paper would print them, one term for each flow."""
    terms = {}
    for source, target, rate in draft.flows:
        terms.setdefault(target, []).append(f"+ ({rate})")
        terms.setdefault(source, []).append(f"- ({rate})")
    kept = (name for name in terms if name is not None and name not in draft.left_out)
    return {name: _replaced(" ".join(terms[name]), draft.left_out) for name in kept}


def as_equations(draft, sides, define=None, **tables):
    initial = {name: value for name, value in draft.initial.items() if name in sides} or {draft.infected[0]: 0}
    define = {name: _replaced(text, draft.left_out) for name, text in (define or draft.define).items()}
    return _text(draft, initial=initial, define=define, equations=sides, **tables)


def _symbolic(text):
    names = {name: sp.Symbol(name) for name in re.findall(r"[A-Za-z]\w*", text) if name not in ("cos", "sin")}
    return sp.sympify(text.replace("^", "**"), names, rational=True)


def _shuffled(expr, rng):
    if expr.is_Add or expr.is_Mul:
        parts = [_shuffled(arg, rng) for arg in expr.args]
        rng.shuffle(parts)
        return f"({(' + ' if expr.is_Add else '*').join(parts)})"
    return f"({expr})"


def _factored(expr):
    """Over one denominator, with common factors in front. SymPy's full `factor` can take minutes."""
    top, bottom = sp.fraction(sp.together(expr))
    return str(sp.factor_terms(sp.expand(top)) / bottom)


def _in_place(draft, text):
    for _ in range(2):
        text = _replaced(text, {name: f"({body})" for name, body in draft.define.items()})
    return text


def retyped(draft, way):
    """The same equations, typed another way."""
    rng, sides = draft.rng, sides_of(draft)
    states = [sp.Symbol(name) for name in sides]
    if way == "counted":
        counts = {f"C{k}": _replaced(rate, draft.left_out) for k, (_, _, rate) in enumerate(rng.sample(draft.flows, 2))}
        return as_equations(draft, counts | sides)
    change = {
        "reordered": lambda text: _shuffled(_symbolic(text), rng),
        "in place": lambda text: _in_place(draft, text),
        "numbers": lambda text: _replaced(text, {name: f"({value})" for name, value in draft.parameters.items()}),
        "expanded": lambda text: str(sp.expand(_symbolic(text))),
        "all expanded": lambda text: str(sp.expand(_symbolic(_in_place(draft, text)))),
        "collected": lambda text: str(sp.collect(sp.expand(_symbolic(text)), states)),
        "factored": lambda text: _factored(_symbolic(text)),
    }[way]
    return as_equations(draft, {name: change(sides[name]) for name in rng.sample(list(sides), len(sides))})


SAME_READING = ("reordered", "in place", "counted")
WAYS = (*SAME_READING, "numbers", "expanded", "all expanded", "collected", "factored")
