"""Dates as people write them."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np

from epicycle.errors import InputError


def single_date(value: Any) -> tuple[np.datetime64, bool]:
    """One date, and whether it names its year. One that does not falls in a year of 365 days."""
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    has_year = not re.fullmatch(r"\d\d-\d\d", text)
    try:
        return np.datetime64(text if has_year else f"2001-{text}", "s"), has_year
    except ValueError:
        raise InputError(f"'{text}' is neither a number nor a date such as 2005-02-22 or 02-22") from None
