"""Collect the faults of a model file, so that all of them are told at once."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from epicycle.errors import suggestion
from epicycle.expressions.parser import canonical
from epicycle.model.reading.source import ModelError, Place, Source

_MOST_PROBLEMS = 30
SHARED = ("name", "kind", "time_unit", "period", "infected", "groups", "parameters", "series", "define", "initial")
"""The keys of every kind of model."""
STATISTICAL = ("observations", "noise", "priors")
"""The tables that compare a model with data."""
TABLES = {
    "ode": ("flows", "equations", "pulses", "stages", "new_infections", "disease_free", "individuals", *STATISTICAL),
    "renewal": ("kernel",),
    "matrix": ("transmission", "transition"),
}
"""The further tables of each kind."""

_LABELS = {
    "flows": "flow",
    "pulses": "pulse",
    "equations": "the equation of",
    "parameters": "parameter",
    "define": "the definition of",
    "initial": "the initial value of",
    "disease_free": "the disease-free value of",
    "individuals": "the number of individuals in",
    "new_infections": "the new infections of",
    "observations": "observation",
    "noise": "the noise of",
    "priors": "the prior of",
}


def label_of(place: Place) -> str:
    """An entry of the file, as messages name it."""
    return f"{_LABELS.get(place[0], place[0])} '{place[1]}'" if len(place) > 1 else f"'{place[0]}'"


class Fault(Exception):
    """Raised where the place in the file is not known. Whoever knows it complains."""

    def __init__(self, message: str, hint: str, place: Place | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        self.place = place


class Document:
    """The tables of a file. A fault is noted with `complain`, and reading goes on with a stand-in."""

    def __init__(self, source: Source, tables: Mapping[str, Any]) -> None:
        self.source = source
        self.data = dict(tables)
        self.problems: dict[str, int] = {}
        self._tidied: dict[str, dict[str, Any]] = {}

    def complain(self, message: str, place: Place, hint: str, value: str = "", span: Any = None) -> None:
        where = self.source.locate(place, value, span)
        # A line with `for` is read once for each compartment, and tells its faults once.
        self.problems[self.source.problem(message, where, hint)] = where[0]
        if len(self.problems) == _MOST_PROBLEMS:
            self.problems[f"Stopped after {_MOST_PROBLEMS} faults."] = len(self.source.text)
            self.stop_if_faulty()

    def stop_if_faulty(self) -> None:
        if self.problems:
            raise ModelError("\n\n".join(sorted(self.problems, key=lambda text: (self.problems[text], text))))

    def table_as_spelt(self, name: str) -> dict[str, Any]:
        found = self.data.get(name, {})
        if not isinstance(found, dict):
            self.complain(f"'{name}' must be a table", (name,), f"Write [{name}] on a line, and its entries below.")
            return {}
        return found

    def table(self, name: str) -> dict[str, Any]:
        """A table with its keys in their one spelling. What is changed in it stays, for a model that is saved."""
        if name in self._tidied:
            return self._tidied[name]
        found = self.table_as_spelt(name)
        entries = self._tidied[name] = {canonical(key): value for key, value in found.items()}
        if len(entries) < len(found):
            self.complain(f"two names in [{name}] are spellings of the same one", (name,), "Keep one.")
        if name in self.data:
            self.data[name] = entries
        return entries

    def check_keys(self, keys: Iterable[str], place: Place, allowed: Collection[str]) -> None:
        for key in keys:
            if key in STATISTICAL and key not in allowed and not place:
                hint = "A renewal or matrix model has no flows to count, and cannot be fitted. Write it with [flows]."
                self.complain(f"[{key}] needs a model of flows or equations", (key,), hint)
            elif key not in allowed:
                kinds = [kind for kind, tables in TABLES.items() if key in tables and not place]
                hint = f'[{key}] belongs in a model with kind = "{kinds[0]}".' if kinds else suggestion(key, allowed)
                self.complain(f"unknown key '{key}'", (*place, key), hint)

    def choice(self, table: Mapping[str, Any], place: Place, choices: Collection[str], default: Any) -> Any:
        value = table.get(place[-1], default)
        if value is default:
            return value
        # "Day" and "days" can only mean "day".
        if isinstance(value, str) and (plain := value.strip().lower().removesuffix("s")) in choices:
            return plain
        self.complain(f"unknown {place[-1]} '{value}'", place, suggestion(str(value), choices))
        return default
