"""A model, as its users see it. The package works with `any_model.AnyModel`, which implements this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from epicycle.result import Readable, Topic


class Model(Readable, ABC):
    """A model, from `load`, `loads` or `from_dict`. It never changes: the `with_` methods give a new one.

    >>> model = ec.load("sir-seasonal")
    >>> model.compartments, model.infected
    (('S', 'I', 'R'), ('I',))
    """

    _topic = Topic.MODEL

    @property
    @abstractmethod
    def name(self) -> str:
        """The file's key `name`, or else the name of the file."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """One of "ode", "renewal" and "matrix"."""

    @property
    @abstractmethod
    def time_unit(self) -> str | None:
        """One of "day", "week", "month" and "year", if the file gives one."""

    @property
    @abstractmethod
    def period(self) -> float:
        """The time after which the rates repeat."""

    @property
    @abstractmethod
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each axis of [groups]."""

    @property
    @abstractmethod
    def compartments(self) -> tuple[str, ...]:
        """The names of all compartments, in the order in which the file first has them. A member is as S[0-4]."""

    @property
    @abstractmethod
    def infected(self) -> tuple[str, ...]:
        """The names of those that carry the infection."""

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter, those with a formula too."""

    @property
    @abstractmethod
    def flows(self) -> Mapping[str, str]:
        """Each flow as "FROM -> TO : rate", by its name in results. Equations give the flows that they were read as."""

    @property
    @abstractmethod
    def series(self) -> Mapping[str, tuple[float, ...]]:
        """The values of each series in its own unit: of one period, or of its actual years. None, if it has no data."""

    @abstractmethod
    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **named: float | str) -> Self:
        """The model with some parameters set, by a mapping `values` or by keyword.

        Each is a number or an expression of other parameters, and those defined from it follow. The name
        of a compartment sets its initial value. Equations are read as with these values in the file.
        With groups, "mu[0-4]" is one member and a bare name is all of them, which may also be given
        a whole table, as in `from_dict`.

        >>> ec.load("sir-seasonal").with_parameters(ratio=2).parameters["ratio"]
        2.0
        """

    @abstractmethod
    def with_series(self, data: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """The model with other data for some series, by a mapping `data` or by keyword.

        Each is a sequence of equal slots, a result of `series`, or a dated pandas or xarray object. A series
        with groups also takes one of those for each member: as a list, by label in a dict, or as a table's columns.

        >>> ec.load("dengue-temperature").with_series(temperature=[22, 28]).series["temperature"]
        (22.0, 28.0)
        """

    @abstractmethod
    def with_actual_years(self) -> Self:
        """The model in which every series with full dates follows them, as with years = "actual" in its file.

        Runs and fits then use each date's own value, and R0 takes the record's whole years as one period.

        >>> import pandas as pd
        >>> warming = pd.Series(range(10, 34), pd.date_range("2020-01-01", periods=24, freq="MS"))
        >>> model = ec.load("dengue-temperature", series={"temperature": warming})
        >>> len(model.series["temperature"]), len(model.with_actual_years().series["temperature"])
        (12, 24)
        """

    def __dir__(self) -> list[str]:
        """Only the names above are promised, so only those are offered."""
        return dir(Model)
