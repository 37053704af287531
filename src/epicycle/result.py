"""What every result can do: show itself, plot itself, and turn into JSON or pandas."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, TypeVar

from epicycle.errors import collected_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Topic(Enum):
    """Which modules of `present` hold a result's words and plots. Only those are imported to show it."""

    MODEL = auto()
    THRESHOLD = auto()
    LEVERS = auto()
    FORMULA = auto()
    DYNAMICS = auto()
    DATA = auto()
    INFERENCE = auto()
    BATCH = auto()
    PAGES = auto()


def strict(value: Any) -> Any:
    """`value` in the types of strict JSON: an undefined or infinite number becomes None."""
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if getattr(value, "ndim", 0) == 1 and value.dtype.kind in "iuf" and (abs(value) < math.inf).all():
        # The run of a large model has millions of numbers, too many to look at one by one.
        return value.tolist()
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Readable:
    """Prints as a short account in words, and shows as HTML in a notebook.

    This is the one way up the layers. It is taken late, so that computing never imports Matplotlib.
    """

    _topic: ClassVar[Topic]

    def __str__(self) -> str:
        from epicycle.present.summaries import summarise

        return summarise(self).text()

    def _repr_html_(self) -> str:
        from epicycle.present.summaries import summarise

        return summarise(self).html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Result(Readable):
    """The frozen answer of one analysis. `warnings` are those that were given while it was computed."""

    warnings: tuple[str, ...] = ()

    def _json(self) -> Mapping[str, Any]:
        """The keys that `--json` prints. By default, the public fields."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def _table(self) -> Mapping[str, Any]:
        """The columns of `to_pandas`. By default, one row of the scalar JSON keys."""
        return {key: [value] for key, value in self.to_dict().items() if not isinstance(value, dict | list)}

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return strict({**self._json(), "warnings": self.warnings})

    def to_pandas(self) -> pd.DataFrame:
        """The result as a table."""
        import pandas as pd

        return pd.DataFrame(self._table())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result on `ax`, or with all its panels on a new figure."""
        from epicycle.present.plots import plot

        return plot(self, ax)


_Arguments = ParamSpec("_Arguments")
_Found = TypeVar("_Found", bound=Result)


def keeps_warnings(analysis: Callable[_Arguments, _Found]) -> Callable[_Arguments, _Found]:
    """For a public function: its warnings are given as usual, and also stay with its result."""

    @wraps(analysis)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Found:
        with collected_warnings(quiet=False) as given:
            result = analysis(*arguments, **keywords)
        # Nobody else has the result yet, so it is not too late for a frozen object.
        vars(result)["warnings"] = tuple(dict.fromkeys([*result.warnings, *given]))
        return result

    return run
