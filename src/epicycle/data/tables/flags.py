"""Values with a flag of quality after a comma, as in NOAA's Integrated Surface Database: "+0091,1"."""

from __future__ import annotations

import re

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables.table import Table, distinct
from epicycle.errors import option_name

_TEMPERATURE = re.compile(r"([-+]\d{4}),([0-9A-Z])")
_FLAGGED = re.compile(r"[-+]?(\d{4,},[0-9A-Z]|\d+\.\d\d?,[0-9A-Za-z]|\d+,[A-Za-z])")
_TEMPERATURE_NAMES = ("TMP", "DEW")
_MISSING = "+9999"
_DISTRUSTED = "2367"
"""The flags for suspect and for erroneous values."""

READING = "tenths of °C and a flag, as in NOAA's ISD. Those flagged as suspect or wrong are left out"


def flagged_temperatures(table: Table, column: int) -> tuple[Array, Array] | None:
    """°C, and which cells are garbled; or None without flags. Flagged values of other kinds are refused."""
    if not table.mostly(column, _FLAGGED.fullmatch, share=0.9):
        return None
    name = table.names[column]
    if name.upper() in _TEMPERATURE_NAMES and table.mostly(column, _TEMPERATURE.fullmatch):
        codes, texts = distinct(table.cells(column))
        found = [_TEMPERATURE.fullmatch(text) for text in texts]
        tenths = [each[1] if each and each[1] != _MISSING and each[2] not in _DISTRUSTED else None for each in found]
        garbled = [bool(text) and not each for text, each in zip(texts, found, strict=True)]
        return np.array(tenths, dtype=float)[codes] / 10, np.array(garbled)[codes]
    # A pressure of 1013,2 has the same shape. A flag shows by a zero in front, a point, a letter, or flags nearby.
    no_number = any(re.search(r"^[-+]?0|\.|[A-Za-z]", text) for text in table.sample[column] if "," in text)
    if no_number or any(table.mostly(other, _TEMPERATURE.fullmatch) for other in range(len(table.names))):
        raise table.fault(
            0,
            f"'{table.sample[column][0]}' in '{name}' looks like a value, perhaps in tenths, and a flag after a comma. "
            f"Split the column or, if the comma is a decimal mark, say {option_name('decimal', ',')}",
        )
    return None
