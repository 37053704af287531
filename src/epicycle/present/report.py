"""Everything about one model, on one page that needs no network.

Each section runs its analysis, and then shows the result with the words and the drawing that it has
anywhere else. Pictures are embedded, and report.html is the template.
"""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.backends.backend_agg import FigureCanvasAgg

import epicycle as ec
from epicycle.errors import EpicycleError, NoAnswerError, collected_warnings, wrong_type
from epicycle.files import PathLike, check_writable, whole_file
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.as_written import AsWritten
from epicycle.model.grouped import GroupedModel
from epicycle.model.model import Model
from epicycle.model.records import recorded_span
from epicycle.model.whole_years import whole_span
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.present import diagram, plots, typeset
from epicycle.present.document import Block, Summary
from epicycle.present.figures.groups import table_panels
from epicycle.present.summaries import sentence, summarise, words
from epicycle.present.words.model import outline, rates_written_out, table_readings
from epicycle.present.words.threshold import averaging, verdict
from epicycle.result import Result, Topic, keeps_warnings

_MOST_EQUATIONS = 80
"""More would fill the page. The model's whole text is at its end in any case."""
_DOTS_PER_INCH = 110
"""Sharp at the width of the page, while a report stays small enough to send by mail."""
_DIGITS, _DIGITS_IF_LARGE = 8, 6
"""The tolerance of R0. On a large model, each further digit costs much time."""
_PERIODS_SHOWN = 3
"""The length of a run, for a model with no susceptibles to use up: enough to see the season repeat."""


@dataclass
class _Section:
    """`parts` are safe markup. `reason` says why the section is empty or cut short."""

    title: str
    parts: list[Markup] = field(default_factory=list)
    reason: str | None = None

    def add_words(self, blocks: list[Block]) -> None:
        self.parts.append(Markup(Summary("", blocks).body()))

    def add_result(self, result: Result) -> None:
        self.parts.append(Markup(summarise(result).body()))
        self.parts.append(_picture(plots.drawing_of(result)))


def _picture(drawing: plots.Drawing) -> Markup:
    title, _ = drawing
    image = io.BytesIO()
    figure = plots.figure_of(drawing)
    figure.set_dpi(_DOTS_PER_INCH)
    # `savefig` would go through the whole figure twice, for the same picture.
    FigureCanvasAgg(figure).print_png(image)
    data = base64.b64encode(image.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(title, data)


@dataclass(frozen=True, eq=False)
class Report(Result):
    """Where the page was written, and why any of its sections is missing."""

    _topic = Topic.PAGES

    path: str
    reasons: dict[str, str]


@words.register
def _(result: Report) -> Summary:
    return Summary(
        f"Wrote {result.path}", [f"Left out of '{title}': {reason}" for title, reason in result.reasons.items()]
    )


def _what_happens(model: AnyModel) -> Result:
    """A run through the record, or the final size of an outbreak that ends, or else the cycle that it settles into."""
    if model.records:
        return ec.simulate(model, end=min(whole_span(model)[1], recorded_span(model)[1]))
    if model.kind != "ode" or len(model.infected) == len(model.compartments):
        return ec.simulate(model, end=_PERIODS_SHOWN * model.period)
    try:
        return ec.final_size(model)
    except NoAnswerError:
        if model.structure.has_fixed_stages:
            return ec.simulate(model, end=_PERIODS_SHOWN * model.period)
        return ec.cycle(model)


def _risk_of_one_case(model: AnyModel) -> Result:
    """The case is of the first infected compartment that the model seeds, or else of the first of all."""
    initial = model.initial_state()
    seeded = [model.compartments[index] for index in sorted(model.structure.infected) if initial[index]]
    first = seeded[0] if seeded else model.infected[0]
    return ec.risk(model, {first: 1})


def _writers(model: AnyModel, threshold: Callable[[], Any]) -> dict[str, Callable[[_Section], None]]:
    """For each title, the function that fills its section."""

    def equations(section: _Section) -> None:
        for line in typeset.equations(model)[:_MOST_EQUATIONS]:
            section.parts.append(Markup(f'<div class="equation">{line}</div>'))
        section.add_words([typeset.conventions(model), *rates_written_out(model)])
        # The diagram stands first but is made last, so that the equations stay if it is refused.
        section.parts.insert(0, _picture(diagram.flow_diagram(model)))

    def inputs(section: _Section) -> None:
        section.add_words([*outline(model), *table_readings(model)])
        if tables := AsWritten(model).tables():
            section.parts.append(_picture(("Tables", table_panels(tables))))
        title, panels = diagram.seasonal_inputs(model)
        if panels:
            section.parts.append(_picture((title, panels)))

    return {
        "The model": equations,
        "Parameters and seasons": inputs,
        "Can it persist?": lambda section: section.add_result(threshold()),
        "When is an import dangerous?": lambda section: section.add_result(_risk_of_one_case(model)),
        "What matters, and when?": lambda section: section.add_result(ec.sensitivity(model)),
        "What happens?": lambda section: section.add_result(_what_happens(model)),
    }


@keeps_warnings
def report(model: Model, path: PathLike, *, progress: Progress = silent) -> Report:
    """Write one HTML page on `model` to `path`: its equations, R0, risk, sensitivity and course.

    A section that does not apply or fails says why, and the rest still appears. `progress` is called
    with the number of sections done and their total.

    Returns a `Report`, with the `path` and the `reasons` for any missing section, by its title.

    >>> ec.report(ec.load("sir-seasonal"), "sir.html").reasons
    {}
    """
    model = any_model(model)
    if not isinstance(path, str | os.PathLike):
        raise wrong_type("path", "the name of a file", path)
    check_progress(progress)
    check_writable(path)
    # A section and the headline share R0, and each must catch its failure.
    digits = _DIGITS_IF_LARGE if isinstance(model, GroupedModel) and model.is_large else _DIGITS
    threshold = cache(lambda: ec.r0(model, rtol=10.0**-digits))
    sections = []
    with collected_warnings() as caught:
        writers = _writers(model, threshold)
        for title, write in writers.items():
            section = _Section(title)
            sections.append(section)
            try:
                write(section)
            except EpicycleError as error:
                section.reason = str(error)
            progress(len(sections), len(writers))
        try:
            headline = f"R0 = {threshold().value:.4g}. {verdict(threshold())} {averaging(threshold())}"
        except EpicycleError as error:
            headline = sentence(f"this model has no trustworthy R0: {str(error).splitlines()[0]}")
    notes = dict.fromkeys(map(sentence, caught))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epicycle.present", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("report.html").render(
        model=model,
        digits=digits,
        headline=headline,
        notes=notes,
        sections=sections,
        text=ec.dumps(model),
        version=ec.__version__,
    )
    with whole_file(path) as scratch:
        scratch.write_text(page, "utf-8")
    reasons = {section.title: section.reason for section in sections if section.reason}
    return Report(path=str(Path(path)), reasons=reasons)
