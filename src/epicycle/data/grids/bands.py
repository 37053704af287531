"""Read a grid's values so that each stored chunk is unpacked once, in bounded memory.

Files mostly store the whole map of one day together, while a map needs every day of a few cells at a time. So a
band of rows, as high as the stored chunks, is read in whole chunks and folded into its mean year. That is kept until
each of its cells has been asked for: in memory, or in a temporary file if it is large.
"""

from __future__ import annotations

import math
import tempfile
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import IO, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.grids.grid import TIME, VERSION, Decoding, Grid, Piece
from epicycle.data.grids.pairing import Pairing
from epicycle.data.time import folding
from epicycle.data.units import check_plausible
from epicycle.errors import InputError, collected_warnings, warn

_VALUES_AT_ONCE = 2_000_000
"""How many are read in one go, unless one stored chunk has more. A band's mean year is about as large."""

_BYTES_IN_MEMORY = 200_000_000
"""For the bands of one grid. Any more go to disk."""

_SLOTS_AT_ONCE = 16
"""The system may map megabytes of a file around each slot that is touched."""

_TALLY = np.dtype([("sum", float), ("years", np.uint16)])


class _Fold:
    """Adds records to the tallies of a mean year. As in a table, each year has one vote in each slot."""

    def __init__(self, keys: Sequence[Array], slots: int) -> None:
        self._slots = slots
        self._awaited = Counter(np.concatenate(keys).tolist())
        self._begun: dict[int, tuple[Array, Array]] = {}

    def add(self, values: Array, keys: Array, tallies: Array) -> None:
        """`values` has records first, and `tallies` slots."""
        present = np.isfinite(values)
        values = np.where(present, values, 0.0)
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)]):
            key = int(keys[start])
            total, count = values[start:stop].sum(axis=0), present[start:stop].sum(axis=0)
            if key in self._begun:
                earlier_total, earlier_count = self._begun.pop(key)
                total, count = total + earlier_total, count + earlier_count
            self._awaited[key] -= stop - start
            if self._awaited[key]:
                self._begun[key] = total, count
            else:
                tallies["sum"][key % self._slots] += total / np.maximum(count, 1)
                tallies["years"][key % self._slots] += count > 0


def _mean_years(tallies: Array, count: int) -> Array:
    """From tallies by slot and cell to a row for each cell, with short gaps bridged in each of its `count` years."""
    with np.errstate(invalid="ignore"):
        years = np.ascontiguousarray((tallies["sum"] / tallies["years"]).T)
    cells, slots = len(years), years.shape[1] // count
    years = years.reshape(-1, slots)
    if slots > 12:
        gaps = np.isnan(years).sum(axis=1)
        for row in np.flatnonzero((gaps > 0) & (gaps <= slots / 2)):
            whole = folding.bridged(years[row])
            years[row] = np.nan if whole is None else whole
    return years.reshape(cells, -1)


def mean_years_of(stored: Array, decoding: Decoding, slots: int, count: int) -> Array:
    """The same for values that are at hand, with the dimensions record, version and cell."""
    tallies = np.zeros((slots, stored.shape[2]), _TALLY)
    _Fold([decoding.keys], slots).add(decoding.values(stored, slice(None)), decoding.keys, tallies)
    return _mean_years(tallies, count)


class _Band:
    """The tallies of some rows, by slot and then by cell."""

    def __init__(self, shape: tuple[int, ...], on_disk: bool, folder: Path | None) -> None:
        self.shape = shape
        self.unasked = math.prod(shape[1:])
        self._file: IO[bytes] | None = None
        self.memory = np.zeros(0 if on_disk else shape, _TALLY)
        if on_disk:
            # The file has no name, so nothing is left of it however the process ends.
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            # Zeros are written out, since a full disk under a sparse mapping would kill the process.
            for _ in range(shape[0]):
                self._file.write(bytes(self.unasked * _TALLY.itemsize))
            self._file.flush()

    def tallies(self) -> Array:
        """A file is mapped anew each time, so that only the pages in use count as the process's memory."""
        return self.memory if self._file is None else np.asarray(np.memmap(self._file, _TALLY, "r+", shape=self.shape))

    def of_cells(self, *places: Any) -> Array:
        return np.concatenate([self.tallies()[slots, *places] for slots in _slices(self.shape[0], _SLOTS_AT_ONCE)])

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _box(piece: Piece, limits: Mapping[Hashable, int], least: Mapping[Hashable, int]) -> dict[Hashable, int]:
    """How much to read at once along each dimension: whole chunks, and as many as fit, in the order of storage."""
    box = {dim: min(max(piece.chunks.get(dim, 1), least.get(dim, 1)), size) for dim, size in limits.items()}
    for dim in reversed([dim for dim in piece.data.dims if dim in box]):
        box[dim] = min(box[dim] * max(_VALUES_AT_ONCE // math.prod(box.values()), 1), limits[dim])
    return box


class Reader:
    """The mean years of a grid's cells, which are numbered row by row as the first grid of the map has them."""

    def __init__(self, grid: Grid, pairing: Pairing, folder: Path | None = None) -> None:
        self._grid = grid
        self._pairing = pairing
        self._folder = folder
        self._shape = tuple(grid.cells.sizes[dim] for dim in pairing.dims)
        self._bands: dict[int, _Band] = {}
        self._doubted = False
        chunk_rows = max(piece.chunks.get(pairing.dims[0], 1) for piece in grid.pieces)
        values_in_a_chunk_row = chunk_rows * math.prod(self._shape[1:]) * grid.slots
        self._band_rows = chunk_rows * max(_VALUES_AT_ONCE // values_in_a_chunk_row, 1)

    def mean_years(self, cells: range) -> Array:
        """A row for each cell. A band is dropped when all its cells have been asked for."""
        places = np.unravel_index(np.arange(cells.start, cells.stop), self._shape)
        rows, *columns = (order[place] for order, place in zip(self._pairing.orders, places, strict=True))
        numbers, rows = np.divmod(rows, self._band_rows)
        tallies = np.empty((self._grid.slots, len(cells)), _TALLY)
        for number in np.unique(numbers).tolist():
            if number not in self._bands:
                self._bands[number] = self._read_band(number)
            band, inside = self._bands[number], numbers == number
            tallies[:, inside] = band.of_cells(rows[inside], *(each[inside] for each in columns))
            band.unasked -= int(inside.sum())
            if not band.unasked:
                self._bands.pop(number).close()
        years = _mean_years(tallies, self._grid.years)
        self._doubted = self._doubted or doubt_unit(years, self._grid.assumed_unit, self._grid.name)
        return years

    def close(self) -> None:
        while self._bands:
            self._bands.popitem()[1].close()

    def _read_band(self, number: int) -> _Band:
        grid, (row_dim, *column_dims) = self._grid, self._pairing.dims
        rows = slice(number * self._band_rows, min((number + 1) * self._band_rows, self._shape[0]))
        shape = (grid.slots, rows.stop - rows.start, *self._shape[1:])
        held = sum(band.memory.nbytes for band in self._bands.values())
        band = _Band(shape, held + math.prod(shape) * _TALLY.itemsize > _BYTES_IN_MEMORY, self._folder)

        def box(piece: Piece, least: Mapping[Hashable, int]) -> dict[Hashable, int]:
            limits = {TIME: len(piece.decoding.keys), **dict(zip(self._pairing.dims, shape[1:], strict=True))}
            return _box(piece, limits, {row_dim: shape[1], **least})

        # All the files are cut into the same columns, since a slot of a year may span two of them.
        widths = {dim: max(box(piece, {})[dim] for piece in grid.pieces) for dim in column_dims}
        cuts = [_slices(grid.cells.sizes[dim], width) for dim, width in widths.items()]
        for columns in product(*cuts):
            fold = _Fold([piece.decoding.keys for piece in grid.pieces], grid.slots)
            place = {row_dim: rows, **dict(zip(column_dims, columns, strict=True))}
            for piece in grid.pieces:
                for records in _slices(len(piece.decoding.keys), box(piece, widths)[TIME]):
                    values = piece.decoding.values(_stored(piece, {TIME: records, **place}), records)
                    fold.add(values, piece.decoding.keys[records], band.tallies()[:, :, *columns])
        return band


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def _stored(piece: Piece, box: Mapping[Any, slice]) -> Array:
    """With the dimensions record and version, and then the others of `box`."""
    try:
        part = piece.data.isel(box, missing_dims="ignore").compute()
    except (OSError, RuntimeError, ValueError) as error:
        cause = error.__cause__ or error  # rasterio keeps the words of GDAL in the first.
        raise InputError(f"cannot read the values of {piece.origin}. It may be truncated or damaged: {cause}") from None
    return np.ascontiguousarray(part.set_dims([TIME, VERSION, *(dim for dim in box if dim != TIME)]).values)


def doubt_unit(years: Array, assumed_unit: str | None, name: str) -> bool:
    """Warn, and say so, if values that state no unit cannot be in the series' own."""
    if assumed_unit is None or np.isnan(years).all():
        return False
    with collected_warnings() as doubts:
        check_plausible(float(np.nanmax(years)), assumed_unit, f"series '{name}'")
    for doubt in doubts:
        warn(f"{doubt}, as with ';unit=K'")
    return bool(doubts)
