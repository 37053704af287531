"""Find, read and list model files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from epicycle.data.text import decode, read_bytes
from epicycle.errors import InputError, as_mapping, suggestion, wrong_type
from epicycle.expressions.series import Series
from epicycle.files import PathLike
from epicycle.model.any_model import AnyModel, Stretch
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.grouped import GroupedModel, with_flows
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.noise import noise_in
from epicycle.model.priors import priors_in
from epicycle.model.reading.flow_names import require_flow_names
from epicycle.model.reading.reader import Reader
from epicycle.model.reading.series_tables import declared_series, own_data
from epicycle.model.reading.source import MOST_BYTES, ModelError, Place, Source
from epicycle.model.writing_out import write_out


def examples() -> dict[str, str]:
    """The text of each bundled example, by name.

    >>> "sir-seasonal" in ec.examples()
    True
    """
    files = sorted(resources.files("epicycle.model").joinpath("examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}


def load(model: PathLike, *, series: Mapping[str, Any] | None = None, actual_years: bool = False) -> Model:
    """The `Model` in the file `model`, or the bundled example of that name.

    `series` gives data as `Model.with_series` does, and the files that it replaces are not opened.
    `actual_years` is as `Model.with_actual_years`, and also admits dated rows that make no mean year.
    All the faults of a file are told at once, in one `InputError`.

    >>> ec.load("dengue-temperature", series={"temperature": [22, 28]}).time_unit
    'day'
    """
    if not isinstance(model, str | os.PathLike):
        raise wrong_type("the model", "the path of a file or the name of an example", model)
    if actual_years not in (True, False):
        raise wrong_type("actual_years", "True or False", actual_years)
    found = read_model(model, as_mapping(series, "series"), actual_years)
    return found.with_actual_years() if actual_years else found


def read_model(model: PathLike, series: Mapping[str, Any], actual_years: bool) -> AnyModel:
    """As `load`, but with `actual_years` no series need have dates yet: a map is still to give its grids."""
    path = Path(model)
    if not path.is_file():
        bundled = examples()
        if str(model) in bundled:
            return _build(Source(bundled[str(model)], f"{model}.toml"), Path(), series, actual_years=actual_years)
        if not path.exists():
            hint = suggestion(path.stem, bundled).replace("The choices", "The examples")
            raise InputError(f"no model file or example is called '{model}'. {hint}")
    text = decode(read_bytes(path, MOST_BYTES), str(model))
    return _build(Source(_plain(text), str(model)), path.parent, series, actual_years=actual_years)


def loads(text: str) -> Model:
    """The `Model` that `text` describes, as a model file would. Files of series are looked for in the current folder.

    >>> text = '''
    ... infected = ["I"]
    ... [equations]
    ... I = "3 * I * (1 - I) - 2 * I"
    ... '''
    >>> round(ec.r0(ec.loads(text)).value, 6)
    1.5
    """
    if not isinstance(text, str):
        advice = " For tables as a dict, use from_dict" if isinstance(text, Mapping) else ""
        raise InputError(f"the model must be text, not {type(text).__name__}.{advice}")
    return from_text(text, "<model>", {})


def from_text(
    text: str, origin: str, series: Mapping[str, Any], objects: Mapping[Place, Any] | None = None
) -> AnyModel:
    """`origin` stands for the file's name in messages, and `series` replace the text's own data.

    `objects` are tables of pandas or xarray, by the table and key of the entry whose file they replace.
    """
    if len(text) > MOST_BYTES:
        raise InputError(f"the model text is over the limit of {MOST_BYTES // 10**6} MB")
    return _build(Source(_plain(text), origin), Path(), series, objects)


def _plain(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def model_of(arrays: ArrayStructure, series: tuple[Series, ...], stretch: Stretch | None = None) -> AnyModel:
    """The model that was read, with the checks that need its values, or its equations read as flows."""
    model: AnyModel
    if arrays.groups.axes or any(clock.count for clock in arrays.clocks):
        model = GroupedModel(arrays, series, stretch=stretch)
    else:
        model = InnerModel(write_out(arrays), series, stretch=stretch)
    model.checked()
    if arrays.statistical.counted:
        require_flow_names(with_flows(model).structure)
    if arrays.statistical.noise:
        noise_in(model)
    priors_in(model)
    return model


def _build(
    source: Source,
    folder: Path,
    given: Mapping[str, Any],
    objects: Mapping[Place, Any] | None = None,
    *,
    actual_years: bool = False,
) -> AnyModel:
    tables = source.tables()
    for (table, key), data in (objects or {}).items():
        tables[table][key]["file"] = data
    reader = Reader(source, tables, folder)
    arrays = reader.read()
    keys, empty = declared_series(reader.names, arrays)
    reader.document.stop_if_faulty()
    model = model_of(arrays, empty)
    if actual_years:
        model = model.following_records()
    replaced = {member for name in given for member in arrays.members("series", name)}
    for key in keys:
        try:
            data = own_data(reader.document.table("series")[key], folder)
            if data is not None and not replaced.issuperset(arrays.members("series", key)):
                model = model.with_series({key: data})
        except InputError as error:
            raise ModelError(source.fault(f"series '{key}' cannot be read", ("series", key), str(error))) from None
    return model.with_series(given)
