"""Compare each computed number with the printed one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral
from pathlib import Path
from typing import Any

from epicycle.errors import InputError, listing, wrong_type
from epicycle.files import PathLike, check_writable
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.present.document import Block, Summary, Table, figure
from epicycle.present.papers import claims
from epicycle.present.summaries import sentence, words
from epicycle.result import Result, Topic, keeps_warnings

MATCH = "match"
KNOWN = "known difference"
UNPRINTED = "no printed value"
MISMATCH = "mismatch"
VERDICTS = (MATCH, KNOWN, UNPRINTED, MISMATCH)


@dataclass(frozen=True, eq=False)
class Reproduction(Result):
    """Each of `checks` has a `verdict`, and `counts` says how many have each.

    A "match" is within `tolerance` of the printed number, and a "known difference" is not, for its
    `reason`. With "no printed value", the `tolerance` is to the reference. A number that misses its
    reference by over `reference_tolerance`, or the printed number for no known reason, is a "mismatch".
    """

    _topic = Topic.PAGES

    passed: bool
    checks: list[dict[str, Any]]
    figures: list[str]
    figures_lacking_data: dict[str, str]

    @property
    def counts(self) -> dict[str, int]:
        return {verdict: sum(check["verdict"] == verdict for check in self.checks) for verdict in VERDICTS}

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "counts": self.counts}

    def _table(self) -> Mapping[str, Any]:
        return {key: [check[key] for check in self.checks] for key in self.checks[0]}


def _half_last_digit(number: str) -> float:
    return float(Decimal(5).scaleb(int(Decimal(number).as_tuple().exponent) - 1))


def _tolerance(claim: claims.Claim) -> float:
    """To the printed number or, without one, to the reference."""
    return claim.within[0] if claim.within else _half_last_digit(claim.printed or claim.reference or "0")


def _verdict(claim: claims.Claim) -> str:
    def agrees(number: str, tolerance: float) -> bool:
        return abs(claim.computed - float(number)) <= tolerance

    confirmed = claim.reference is not None and agrees(claim.reference, _half_last_digit(claim.reference))
    if claim.printed is None:
        return UNPRINTED if confirmed else MISMATCH
    if agrees(claim.printed, _tolerance(claim)):
        return MATCH if confirmed or claim.reference is None else MISMATCH
    # A reason excuses only the difference that the reference also has.
    return KNOWN if claim.reason and confirmed else MISMATCH


def _check(paper: str, claim: claims.Claim) -> dict[str, Any]:
    return {
        "paper": paper,
        "label": claim.label,
        "computed": claim.computed,
        "printed": None if claim.printed is None else float(claim.printed),
        "tolerance": _tolerance(claim),
        "tolerance_reason": claim.within[1] if claim.within else None,
        "reference": None if claim.reference is None else float(claim.reference),
        "reference_tolerance": None if claim.reference is None else _half_last_digit(claim.reference),
        "reason": claim.reason,
        "verdict": _verdict(claim),
    }


def _years(paper: object) -> list[str]:
    """Those of the papers to check."""
    if paper is None:
        return list(claims.PAPERS)
    if not isinstance(paper, Integral | str):
        raise wrong_type("paper", "a year", paper)
    if str(paper) not in claims.PAPERS:
        raise InputError(f"there is no paper of {paper!r}. The choices are: {listing(claims.PAPERS)}")
    return [str(paper)]


def _prepare(folder: PathLike) -> None:
    """Make the folder, and refuse before any work one that cannot be written."""
    if not isinstance(folder, str | os.PathLike):
        raise wrong_type("folder", "a path", folder)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(Path(folder, "2007-figure-3.png"))


def _draw(folder: PathLike, paper: str | None) -> tuple[list[str], dict[str, str]]:
    """The files written, and what is lacking for each figure that cannot be drawn."""
    from epicycle.present import plots
    from epicycle.present.papers.figures import LACKING, drawings

    files = []
    for name, drawing in drawings(paper):
        file = str(Path(folder, f"{name}.png"))
        plots.save(plots.figure_of(drawing), file)
        files.append(file)
    return files, {name: data for name, data in LACKING.items() if paper is None or name.startswith(paper)}


@keeps_warnings
def reproduce(
    folder: PathLike | None = None, *, paper: int | str | None = None, progress: Progress = silent
) -> Reproduction:
    """Compute the published numbers of the three papers and, given a `folder`, draw their figures in it.

    A number matches if |computed - printed| is at most half of its last printed digit, unless its check
    states another tolerance. `paper` picks one by its year: 2007, 2009 or 2012. `progress` is called with
    the number of papers done and their total.

    Returns a `Reproduction`: `passed`, one entry of `checks` for each number, and the `figures` written.

    >>> found = ec.reproduce(paper=2009)
    >>> found.passed
    True
    >>> [(check["printed"], round(check["computed"], 4)) for check in found.checks if check["verdict"] == "match"]
    [(0.54, 0.5396), (0.23, 0.2327)]
    """
    years = _years(paper)
    check_progress(progress)
    if folder is not None:
        _prepare(folder)
    checks = []
    for done, year in enumerate(years, start=1):
        checks += [_check(year, claim) for claim in claims.PAPERS[year]()]
        progress(done, len(years))
    files: list[str] = []
    lacking: dict[str, str] = {}
    if folder is not None:
        files, lacking = _draw(folder, None if paper is None else str(paper))
    passed = all(check["verdict"] != MISMATCH for check in checks)
    return Reproduction(passed=passed, checks=checks, figures=files, figures_lacking_data=lacking)


def _tally(counts: Mapping[str, int]) -> str:
    return (
        f"Of {sum(counts.values())} numbers, {counts[MATCH]} match what the papers print. "
        f"Known differences: {counts[KNOWN]}. With no printed value, and so checked only against a reference: "
        f"{counts[UNPRINTED]}. Mismatches: {counts[MISMATCH]}."
    )


@words.register
def _(result: Reproduction) -> Summary:
    reasons = [check[key] for check in result.checks for key in ("tolerance_reason", "reason")]
    # Each reason is one numbered note, however many checks share it.
    notes = list(dict.fromkeys(reason for reason in reasons if reason))

    def noted(text: str, note: str | None) -> str:
        return f"{text} [{notes.index(note) + 1}]" if note else text

    blocks: list[Block] = []
    for paper in dict.fromkeys(check["paper"] for check in result.checks):
        rows = [
            [
                check["label"],
                *("" if check[key] is None else figure(check[key], 7) for key in ("printed", "reference", "computed")),
                noted(f"{check['tolerance']:g}", check["tolerance_reason"]),
                noted(check["verdict"], check["reason"]),
            ]
            for check in result.checks
            if check["paper"] == paper
        ]
        blocks.append(Table([paper, "Printed", "Reference", "Computed", "Tolerance", "Verdict"], rows))
    blocks += [
        "The tolerance is half the last digit of the printed number or, without one, of the reference. "
        "A reference comes from independent code, and must always be met to half of its own last digit."
    ]
    blocks += [f"[{number}] {sentence(note)}" for number, note in enumerate(notes, start=1)]
    blocks += [
        Table(["Drawn"], [[file] for file in result.figures]),
        Table(["Not drawn", "For lack of"], list(result.figures_lacking_data.items())),
    ]
    return Summary("The papers of Bacaër, reproduced", [*blocks, _tally(result.counts)])
