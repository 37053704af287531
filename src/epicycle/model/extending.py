"""A model with more entries than its file has, as a fit adds an observation to one that has none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epicycle.model.any_model import AnyModel
from epicycle.model.editing import tables_of
from epicycle.model.loading import model_of
from epicycle.model.reading.reader import Reader


def with_entries(model: AnyModel, entries: Mapping[str, Mapping[str, Any]]) -> AnyModel:
    """The model read again with `entries`, by table and key, which replace any of the same keys.

    It keeps its values and series, and has the form that `load` gives.
    """
    tables = tables_of(model)
    for name, added in entries.items():
        tables[name] = {**tables.get(name, {}), **added}
    reader = Reader(replace(model.structure.source, is_extended=True), tables, Path())
    arrays = reader.read()
    reader.document.stop_if_faulty()
    if model.stretch:
        arrays = arrays.lengthened(model.stretch.laps)
    return model_of(arrays, model.series_data, model.stretch)
