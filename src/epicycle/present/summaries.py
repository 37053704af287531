"""Find the account in words of any result."""

from __future__ import annotations

import importlib
from functools import singledispatch
from typing import Any

from epicycle.present.document import Summary


def topic(subject: Any) -> str:
    """The package that a result comes from. Its words and its plots are in modules of that name."""
    return type(subject).__module__.split(".")[1]


@singledispatch
def words(subject: Any) -> Summary:
    return Summary(repr(subject), [])


def summarise(subject: Any) -> Summary:
    importlib.import_module(f"epicycle.present.words.{topic(subject)}")
    return words(subject)


def title(subject: Any) -> str:
    return getattr(subject, "name", "Linear system")


def sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "." * (not text.endswith((".", "?")))
