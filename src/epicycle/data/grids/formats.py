"""Tell a file's format by its first bytes, and whether all of it is there.

The NetCDF library reads the lost end of a classic file as zeros, and gives no cause when it refuses a short
NetCDF-4 file. Both headers tell how long the file must be.
"""

from __future__ import annotations

import math
from enum import Enum
from pathlib import Path
from typing import BinaryIO

from epicycle.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")
_GRIB_SUFFIXES = (".grib", ".grb", ".grib1", ".grib2", ".grb2")
_ZARR_FILES = ("zarr.json", ".zgroup", ".zmetadata")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class Format(Enum):
    """Each with the module that reads it."""

    NETCDF = "netCDF4"
    ZARR = "zarr"
    GEOTIFF = "rioxarray"


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in _ZARR_FILES)


def _starts_with(path: Path, *marks: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(8).startswith(marks)
    except OSError:
        return False


def is_classic(path: Path) -> bool:
    return _starts_with(path, *_CLASSIC)


def is_hdf5(path: Path) -> bool:
    """NetCDF-4 is."""
    return _starts_with(path, _HDF5)


def format_of(path: Path) -> Format:
    """The format of a file or store. One that is cut short, or that must be converted first, is refused."""
    if path.is_dir():
        return Format.ZARR
    try:
        with path.open("rb") as file:
            start = file.read(8)
            needed = _stated_length(file, start)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except EOFError:
        raise InputError(f"{path} is truncated: it ends within its header. Download or copy it again") from None
    if (length := path.stat().st_size) < needed:
        raise InputError(f"{path} is truncated: it has {length:,} of its {needed:,} bytes. Download or copy it again")
    if start.startswith(b"GRIB") or (not needed and path.suffix.lower() in _GRIB_SUFFIXES):
        raise InputError(
            f"{path} is a GRIB file. Convert it to NetCDF first, with 'cdo -f nc4 copy {path} grid.nc' "
            f"or 'grib_to_netcdf -o grid.nc {path}'"
        )
    if start.startswith(_ARCHIVES):
        raise InputError(f"{path} is a zip or gzip archive. Unpack it, and give the files that it holds")
    return Format.GEOTIFF if start.startswith(_TIFF) else Format.NETCDF


def _stated_length(file: BinaryIO, start: bytes) -> int:
    """The least length that the header allows, or 0 if it does not say."""
    if not start:
        raise EOFError
    if start == _HDF5:
        return _hdf5_length(file)
    try:
        return _ClassicHeader(file, version=start[3]).file_length() if start.startswith(_CLASSIC) else 0
    except LookupError:
        # The header is damaged, which the NetCDF library will report.
        return 0


def _take(file: BinaryIO, count: int) -> bytes:
    content = file.read(count)
    if len(content) < count:
        raise EOFError
    return content


def _hdf5_length(file: BinaryIO) -> int:
    """The end of the file is the third address in the superblock, whose layout goes by its version."""
    file.seek(0)
    block = _take(file, 64)
    width, first = {0: (block[13], 24), 1: (block[13], 28)}.get(block[8], (block[9], 12))
    return int.from_bytes(block[first + 2 * width : first + 3 * width], "little")


def _padded(length: int) -> int:
    return length + -length % 4


class _ClassicHeader:
    """A walk through the header, by the grammar of the NetCDF User's Guide ("File Format Specifications")."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def _number(self, width: int) -> int:
        return int.from_bytes(_take(self._file, width), "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)  # The tag, which says what the list holds.
        return range(self._count())

    def _skip_values(self, width: int = 1) -> None:
        """Pass over a name, or the values of an attribute."""
        self._file.seek(_padded(width * self._count()), 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip_values()
            self._skip_values(_TYPE_BYTES[self._number(4)])

    def file_length(self) -> int:
        self._file.seek(4)
        records = self._count()
        dimensions = []
        for _ in self._list():
            self._skip_values()
            dimensions.append(self._count())
        self._skip_attributes()
        ends, in_records = [0], []
        for _ in self._list():
            self._skip_values()
            shape = [dimensions[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            # The dimension of the records has the length 0.
            size = _TYPE_BYTES[self._number(4)] * math.prod(length or 1 for length in shape)
            self._count()  # The stated size, which overflows for large variables.
            end = self._number(self._offset_bytes) + size
            if 0 in shape:
                in_records.append((end, size))
            else:
                ends.append(end)
        streamed = records == 256**self._count_bytes - 1
        if in_records and records and not streamed:
            # A lone variable's records are not padded.
            step = sum(_padded(size) for _, size in in_records) if len(in_records) > 1 else in_records[0][1]
            ends += [end + (records - 1) * step for end, _ in in_records]
        return max(ends)
