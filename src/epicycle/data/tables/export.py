"""Write tables that a spreadsheet can open safely."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from epicycle.files import PathLike, whole_file

if TYPE_CHECKING:
    import pandas as pd


def _inert(cell: Any) -> Any:
    """Text that would start a formula gets an apostrophe, which spreadsheets read as "this is text"."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    table = table.rename(columns=_inert)
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        table[name] = table[name].astype("category").map(_inert)
    with whole_file(path) as scratch:
        table.to_csv(scratch, index=False, lineterminator="\n", compression=None)
