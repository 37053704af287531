"""Give a model's series its data, in the series' own unit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.data.axes import Axis
from epicycle.data.units import check_plausible, convert, same_unit
from epicycle.errors import InputError, by_interface, collected_warnings, listing, warn
from epicycle.expressions.series import MOST_VALUES, Series
from epicycle.model.calendar import YEAR, Calendar
from epicycle.model.frame import Frame
from epicycle.model.groups import Selection
from epicycle.model.reading.faults import Fault
from epicycle.model.reading.table_files import in_order_of
from epicycle.model.records import actual_years_option

if TYPE_CHECKING:
    from epicycle.data.tables.mean_year import MeanYear
    from epicycle.data.tables.records import Records
    from epicycle.data.tables.selection import SeveralSeries

_DEPTHS = ("mm", "0.1 mm", "cm", "m", "inch")
_SAME_LENGTH = 0.015
"""A table this close to the period in length is one period, as 52 weeks or 366 days are one year."""
_SLOTS_OF_A_YEAR = (12, 52, 365)
"""So many values without dates are most likely the months, weeks or days of one year."""


@dataclass(frozen=True)
class SeriesFile:
    """A table that is still to be read, with the `options` of `series`. With groups, `by` may be among them."""

    source: Any
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Listed:
    """The `values` of a model file, with the `dates` and perhaps the `ends` that it lists for them."""

    values: Any
    dates: Sequence[Any]
    ends: Sequence[Any] | None


def with_data(
    structure: Frame, series: tuple[Series, ...], name: str, data: Any, calendar: Calendar
) -> tuple[Series, ...]:
    """`series`, with `data` for those that a user means by `name`."""
    selection = structure.groups.select("series", name)
    if selection is None:
        raise structure.unknown("series", "series", name)
    changed = list(series)
    shares = _by_member(selection, data)
    for position, (member, own) in enumerate(zip(selection.members, shares, strict=True)):
        before = selection.members[position - 1]
        if position and own is shares[position - 1] and series[member] is series[before]:
            changed[member] = changed[before]
            continue
        try:
            # Under the family's name, so that a warning about every member is given once.
            changed[member] = supplied(selection.text, series[member], own, calendar, tell=position == 0)
        except InputError as error:
            if len(shares) == 1:
                raise
            raise InputError(f"for {structure.series[member]}: {error}") from None
    return tuple(changed)


def _read(data: SeriesFile, axes: Sequence[Axis]) -> list[Any]:
    from epicycle.data.tables.indexed import read_series_by_member
    from epicycle.data.tables.mean_year import read_mean_year
    from epicycle.data.tables.selection import SeveralSeries

    options = data.options
    if axes and ("by" in options or options.get("column") is None):
        return list(read_series_by_member(data.source, axes, **options))
    if "by" in options:
        raise InputError("'by' needs a series with an index, as in [series.\"temperature[town]\"]")
    try:
        return [read_mean_year(data.source, **options)] * math.prod(map(len, axes))
    except SeveralSeries as several:
        if not axes:
            raise
        raise InputError(_asking_for_by(several, axes)) from None


def _asking_for_by(several: SeveralSeries, axes: Sequence[Axis]) -> str:
    """One who followed the usual advice, to choose one series, would give every town the weather of the first."""
    from epicycle.data.groups.matching import Matcher

    own = next((axis for axis in axes if Matcher(axis).share(several.labels)), None)
    if own is None:
        names = listing(axis.name for axis in axes)
        return f'{several}. For a series for each {names}, name the column of labels with by = "COLUMN"'
    if len(axes) > 1:
        columns = ", ".join(f'"{several.column if axis is own else "COLUMN"}"' for axis in axes)
        return f"{several.finding}. To give each member its own, name a column for each index: by = [{columns}]"
    flag = by_interface(python="", command=f" in the model's file, or add ';by={several.column}' to --series")
    return f'{several.finding}. To give each {own.name} its own, say by = "{several.column}"{flag}'


def _by_member(selection: Selection, data: Any) -> list[Any]:
    """The data of each selected member. What is one series serves them all."""
    pairs = zip(selection.picks, selection.family.axes, strict=True)
    axes = list({pick.index: axis for pick, axis in pairs if pick.index is not None}.values())
    if axes and hasattr(data, "to_numpy") and np.ndim(data) > 1:
        data = SeriesFile(data, {})
    if isinstance(data, Listed):
        from epicycle.data.tables.actual_years import listed_records

        return [listed_records(data.dates, data.ends, each) for each in _along(axes, data.values, selection.text)]
    return _read(data, axes) if isinstance(data, SeriesFile) else _along(axes, data, selection.text)


def _along(axes: Sequence[Axis], data: Any, name: str) -> list[Any]:
    if not axes:
        return [data]
    axis = axes[0]
    if isinstance(data, Mapping):
        try:
            data = in_order_of(axis, data)
        except Fault as fault:
            raise InputError(f"{fault.message} in series '{name}'. {fault.hint}") from None
    elif not isinstance(data, list | tuple | np.ndarray) or not len(data) or np.isscalar(data[0]):
        data = [data] * len(axis)
    if len(data) != len(axis):
        raise InputError(f"series '{name}' has {len(data):,} lists, but {axis.name} has {len(axis):,} labels")
    return [each for own in data for each in _along(axes[1:], own, name)]


def supplied(name: str, series: Series, data: Any, calendar: Calendar, *, tell: bool = True) -> Series:
    """`series` with the values of `data`: equal slots as they are, or dated rows as a mean year and a record."""
    blank = Series(unit=series.unit, interpolation=series.interpolation, actual=series.actual, beyond=series.beyond)
    if isinstance(data, list | tuple | np.ndarray):
        values = _slots(name, data, None, series.unit, None, calendar)
        _warn_if_one_year(name, len(values), calendar)
        return replace(blank, values=values)
    from epicycle.data.tables.mean_year import as_mean_year, counts_a_year

    year = as_mean_year(data)
    records = year.records
    blank = replace(blank, unit=series.unit or year.unit)
    # Rows that the model's own file lists were not read from anywhere.
    if records is not None and records.reading and tell:
        _tell(name, records, series.unit)
    if year.dated:
        require_year(name, calendar)
    elif records is not None:
        _warn_if_stretched(name, records, calendar)
    if records is not None and records.has_year:
        return _dated(name, blank, year, records, calendar)
    if series.actual and records is not None:
        warn(f"the data of series '{name}' have no dates with years, so they are the same in every year")
    values = _folded(name, year, series.unit, calendar)
    if records is None:
        _warn_if_one_year(name, len(values), calendar)
    is_a_year = year.dated or (records is not None and counts_a_year(records))
    return replace(blank, values=values, mean_year=values if is_a_year else (), dated=year.dated)


def _slots(
    name: str, values: Any, unit: str | None, target: str | None, days: Any, calendar: Calendar
) -> tuple[float, ...]:
    """`values` in the unit `target`. `days` is how long each lasts, if they are not just parts of the period."""
    try:
        slots = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        slots = np.array([np.nan])
    if slots.ndim != 1 or not len(slots) or not np.isfinite(slots).all():
        raise InputError(f"series '{name}' needs a flat list of finite numbers")
    if len(slots) > MOST_VALUES:
        raise InputError(f"series '{name}' has {len(slots):,} values, over the limit of {MOST_VALUES:,}")
    if days is None and calendar.unit is not None:
        days = calendar.period / YEAR[calendar.unit] * YEAR["day"] / len(slots)
    return tuple(convert(slots, unit, target, f"series '{name}'", days).tolist())


def _folded(name: str, year: MeanYear, target: str | None, calendar: Calendar) -> tuple[float, ...]:
    if year._fault:
        raise InputError(year._fault)
    values = _slots(name, year.values, year.unit, target, year._days, calendar)
    if year.records is not None and year.unit is None:
        check_plausible(max(values), target, f"series '{name}'")
    return values


def _dated(name: str, series: Series, year: MeanYear, records: Records, calendar: Calendar) -> Series:
    """With both its mean year and its record. Only the one that is to be used must be sound."""
    from epicycle.data.tables.actual_years import record_of, rows_of

    what = f"series '{name}'"
    if year._fault and not series.actual:
        dated = by_interface(python="", command=", or add --actual-years")
        raise InputError(f'{year._fault}. To use each row at its own date, give the series years = "actual"{dated}')
    if year._fault and series.beyond:
        raise InputError(f'beyond = "mean" needs a mean year, but {year._fault}')
    values = () if year._fault else _folded(name, year, series.unit, calendar)
    series = replace(series, values=values, mean_year=values, dated=True, years=tuple(year.years or ()))
    assert records.starts is not None
    assert records.ends is not None
    days = (records.ends - records.starts) / np.timedelta64(1, "D")
    try:
        # The mean year, if there is one, has given the same warnings.
        with collected_warnings(quiet=bool(values)):
            own = convert(records.values, records.unit, series.unit, what, days)
        series = replace(series, record=record_of(rows_of(records, own), what, series.interpolation))
    except InputError as error:
        series = replace(series, fault=str(error))
    return following_record(name, series, calendar) if series.actual else series


def following_record(name: str, series: Series, calendar: Calendar) -> Series:
    """`series` with its actual years, if its data have full dates or are still to come."""
    if series.fault:
        raise InputError(series.fault)
    if series.record is not None:
        if calendar.unit is None:
            raise InputError(f"series '{name}' can follow its dates only if the model has a time_unit. Add one")
        if (bridged := series.record.bridged).any():
            first = series.record.starts[bridged.argmax()].astype("datetime64[D]")
            gaps = f"{bridged.sum():,} short gaps, the first" if bridged.sum() > 1 else "a short gap"
            warn(f"series '{name}' has {gaps} from {first}. A straight line bridges it")
    return replace(series, actual=True)


def _tell(name: str, records: Records, target: str | None) -> None:
    """Say what was taken, and warn of totals whose rows may be longer than they seem."""
    from epicycle.data.tables import account
    from epicycle.data.time import intervals

    account.log.info(account.of_series(records, target))
    if records.starts is None or records.ends is None or not records.by_spacing or not target:
        return
    is_total = records.unit in _DEPTHS and not same_unit(records.unit, target)
    if is_total and (stretches := intervals.sparse_stretches(records.starts, records.ends)):
        warn(
            f"{records.origin}, row {records.rows[stretches[0][0]]}: the spacing changes, but the totals of series "
            f"'{name}' are all taken to be for the shorter time. If they are not, give each row a start and an end"
        )


def _warn_if_stretched(name: str, records: Records, calendar: Calendar) -> None:
    """Undated rows are the slots of one period, whatever their times. Say so where the times say otherwise."""
    from epicycle.data.tables.mean_year import counts_a_year

    times, period = np.asarray(records.times), calendar.period
    if len(times) < 2 or (counts_a_year(records) and (calendar.years or calendar.unit is None)):
        return
    step = (times[-1] - times[0]) / (len(times) - 1)
    table = f"series '{name}' has no dates, and its {len(times):,} rows run from {times[0]:g} to {times[-1]:g}"
    # A row's time may be the start, the middle or the end of its slot.
    late = (times[0] + _SAME_LENGTH * step) % period > (1 + 2 * _SAME_LENGTH) * step
    if abs(step * len(times) / period - 1) > _SAME_LENGTH:
        how = "stretched over" if step * len(times) < period else "squeezed into"
        warn(
            f"{table}. They are {how} the period of {period:g}, so that each lasts {period / len(times):.4g} "
            f"and not {step:.4g}. If that is not meant, give rows for one whole period, or change 'period'"
        )
    elif late:
        warn(f"{table}. They are moved so that the first is at the start of the period, t = 0")


def _warn_if_one_year(name: str, count: int, calendar: Calendar) -> None:
    """Bare values are the slots of one period, even if they look like one of its several years."""
    years = calendar.years
    if calendar.laps == 1 and count in _SLOTS_OF_A_YEAR and 1 < years < count:
        warn(
            f"series '{name}' has {count} values and no dates, so they are stretched over the period of {years} years. "
            f"If they are one year, list them {years} times over, or give them dates"
        )


def check_new_period(names: Sequence[str], series: Sequence[Series], calendar: Calendar) -> None:
    """What loading would have said of series that hold years, had the period been that of `calendar`."""
    if calendar.unit is None or calendar.years:
        return
    for name, each in zip(names, series, strict=True):
        if each.dated:
            require_year(name, calendar)
        elif each.mean_year:
            warn(f"series '{name.partition('[')[0]}' holds one year, and is stretched or squeezed to fit the period")


def warn_of_mean_year(names: Sequence[str], series: Sequence[Series], calendar: Calendar) -> None:
    """One who gives full dates may expect the weather of those dates, and gets that of the mean year."""
    if calendar.first_year is None:
        return
    # One member speaks for its family.
    for name, each in {name.partition("[")[0]: each for name, each in zip(names, series, strict=True)}.items():
        if each.years and not each.actual:
            first, last = min(each.years), max(each.years)
            span = str(first) if first == last else f"{first} to {last}"
            warn(
                f"series '{name}' is the mean year of its records ({span}). "
                "Every year gets those same values, and not the ones recorded on its own dates. "
                f"For those, use {actual_years_option()}"
            )


def require_year(name: str, calendar: Calendar) -> None:
    if calendar.unit is not None and not calendar.years:
        raise InputError(
            f"the data of series '{name}' fold into one year, but the model's period is "
            f"{calendar.period:g} {calendar.unit}s, which is not whole years. Give the series as values for one "
            "period, or make the period whole years. A pulse can come several times in it, as with 'at 100, 650'"
        )
