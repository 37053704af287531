"""Sweeps, maps and uncertainty in words."""

from __future__ import annotations

from collections.abc import Mapping

from epicycle.batch.uncertainty import Uncertainty
from epicycle.present.document import Summary, Table, figure, printable
from epicycle.present.summaries import words

_COUNTS = {
    "ok": "with an answer",
    "above_one": "with R0 above 1",
    "averaging_misleads": "where averaging the rates gives the wrong side of 1",
    "general_solver": "that went to the general solver",
    "missing_data": "with missing data",
    "invalid_model": "where the model is not valid",
    "no_answer": "with no trustworthy answer",
}


def reading_line(name: str, reading: str) -> str:
    """What a map took from one grid."""
    return printable(f"Read {name}: {reading}")


def _sentence(line: str) -> str:
    return f"{line}." if line else ""


def tally_summary(
    title: str, things: str, counts: Mapping[str, int], table: Table | None = None, *, slow_path: str = ""
) -> Summary:
    """The counts of `datasets.tally`, of `things` such as points or cells. Those of 0 are mostly left out."""
    rows = [[f"{counts[key]:,}", text] for key, text in _COUNTS.items() if counts[key] or key in ("ok", "above_one")]
    heading = f"Of {counts['problems']:,} {things}, there are:"
    return Summary(title, [heading, Table(["", ""], rows), _sentence(slow_path), table or ""])


@words.register
def _(result: Uncertainty) -> Summary:
    def share(each: dict[str, float | None], key: str) -> str:
        return "undefined" if each[key] is None else f"{each[key]:.3f} ± {each[f'{key}_error']:.3f}"

    rows = [
        [name, figure(result.prcc[name], 3), share(each, "first"), share(each, "total")]
        for name, each in result.sobol.items()
    ]
    r0 = result.r0
    text = (
        f"R0 has the median {r0['value']:.4g}, and is from {r0['low']:.4g} to {r0['high']:.4g} with a probability "
        "of 95%. It is above 1 with a probability of "
        f"{result.probability_above_one:.1%} ± {result.probability_error:.1%}."
    )
    table = Table(["Parameter", "PRCC", "Share of variance alone", "With interactions"], rows)
    return Summary(result._model.name, [text, table, _sentence(result._slow_path)])
