"""Find the account in words of any result."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from epicycle.present.document import Summary
from epicycle.result import Readable, Topic


def _register_words(topic: Topic) -> None:
    """Importing a module registers its words. Some need SymPy or xarray, so none is imported before it is needed."""
    match topic:
        case Topic.MODEL:
            import epicycle.present.words.model
        case Topic.THRESHOLD:
            import epicycle.present.words.threshold
        case Topic.LEVERS:
            import epicycle.present.words.levers
        case Topic.FORMULA:
            import epicycle.present.words.formula
        case Topic.DYNAMICS:
            import epicycle.present.words.dynamics
        case Topic.DATA:
            import epicycle.present.words.data
        case Topic.INFERENCE:
            import epicycle.present.words.forecasts
            import epicycle.present.words.inference
            import epicycle.present.words.likelihood
            import epicycle.present.words.posteriors
            import epicycle.present.words.stochastic_fit
        case Topic.BATCH:
            import epicycle.present.words.batch


@singledispatch
def words(subject: Any) -> Summary:
    return Summary(repr(subject), [])


def summarise(subject: Readable) -> Summary:
    _register_words(subject._topic)
    return words(subject)


def title(subject: Any) -> str:
    return getattr(subject, "name", "Linear system")


def sentence(text: str) -> str:
    """A message with a capital and a full stop."""
    ending = "" if text.endswith((".", "?")) else "."
    return text[0].upper() + text[1:] + ending
