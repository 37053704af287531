"""Find the account in words of any result."""

from __future__ import annotations

import importlib
from functools import singledispatch
from typing import Any

from epicycle.present.document import Summary

_TOPICS = {"formula": "formula"} | dict.fromkeys(("control", "sensitivity", "eigenfunctions"), "levers")


def topic(subject: Any) -> str:
    """The name of the modules that hold a result's words and plots. Only those are ever imported."""
    if not type(subject).__module__.startswith("epicycle."):
        return "batch"
    _, package, *_, module = type(subject).__module__.split(".")
    return _TOPICS.get(module, package)


@singledispatch
def words(subject: Any) -> Summary:
    return Summary(repr(subject), [])


def summarise(subject: Any) -> Summary:
    if topic(subject) != "present":
        importlib.import_module(f"epicycle.present.words.{topic(subject)}")
    return words(subject)


def title(subject: Any) -> str:
    return getattr(subject, "name", "Linear system")


def sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "." * (not text.endswith((".", "?")))
