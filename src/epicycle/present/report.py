"""Everything about one model, on one page that needs no network."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

import epicycle as ec
from epicycle.errors import EpicycleError, NoAnswerError, collected_warnings
from epicycle.files import PathLike, check_writable, whole_file
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, silent
from epicycle.present import diagram, plots, typeset
from epicycle.present.document import Summary
from epicycle.present.summaries import sentence, summarise, words
from epicycle.present.words.model import outline
from epicycle.present.words.threshold import averaging, verdict
from epicycle.result import Result, Topic, keeps_warnings

_MOST_EQUATIONS = 80


@dataclass
class _Section:
    """`parts` are safe markup. `reason` says why the section is empty or cut short."""

    title: str
    parts: list[Markup] = field(default_factory=list)
    reason: str | None = None

    def picture(self, found: plots.Drawing) -> None:
        image = io.BytesIO()
        plots.figure_of(found).savefig(image, format="png", dpi=110)
        data = base64.b64encode(image.getvalue()).decode()
        self.parts.append(Markup('<img alt="{}" src="data:image/png;base64,{}">').format(found[0], data))

    def result(self, result: Result) -> None:
        self.parts.append(Markup(summarise(result).body()))
        self.picture(plots.drawing_of(result))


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


def _what_happens(model: InnerModel) -> Result:
    if model.kind != "ode" or len(model.infected) == len(model.compartments):
        return ec.simulate(model, end=3 * model.period)
    try:
        return ec.final_size(model)
    except NoAnswerError:
        return ec.cycle(model)


def _writers(model: InnerModel, threshold: Callable[[], Any]) -> dict[str, Callable[[_Section], None]]:
    def equations(section: _Section) -> None:
        section.parts += [
            Markup(f'<div class="equation">{line}</div>') for line in typeset.equations(model)[:_MOST_EQUATIONS]
        ]
        section.picture(diagram.flow_diagram(model))
        section.parts.insert(0, section.parts.pop())

    def inputs(section: _Section) -> None:
        section.parts.append(Markup(Summary("", outline(model)).body()))
        if (seasons := diagram.seasonal_inputs(model))[1]:
            section.picture(seasons)

    def risk(section: _Section) -> None:
        seeded = [
            name
            for name, count in zip(model.compartments, model.initial_state(), strict=True)
            if count and name in model.infected
        ]
        section.result(ec.risk(model, {(seeded or model.infected)[0]: 1}))

    return {
        "The model": equations,
        "Parameters and seasons": inputs,
        "Can it persist?": lambda section: section.result(threshold()),
        "When is an import dangerous?": risk,
        "What matters, and when?": lambda section: section.result(ec.sensitivity(model)),
        "What happens?": lambda section: section.result(_what_happens(model)),
    }


@keeps_warnings
def report(model: Model, path: PathLike, *, progress: Progress = silent) -> Report:
    """Write the page. A section that does not apply or fails says why, and the rest still appears."""
    model = inner(model)
    check_writable(path)
    threshold, sections = cache(lambda: ec.r0(model)), []
    with collected_warnings() as caught:
        writers = _writers(model, threshold)
        for title, write in writers.items():
            sections.append(section := _Section(title))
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
        model=model, headline=headline, notes=notes, sections=sections, text=ec.dumps(model), version=ec.__version__
    )
    with whole_file(path) as scratch:
        scratch.write_text(page, "utf-8")
    return Report(str(Path(path)), {section.title: section.reason for section in sections if section.reason})
