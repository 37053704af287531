"""Compare each computed number with the printed one."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from epicycle.errors import InputError
from epicycle.files import PathLike, check_writable
from epicycle.numerics.threads import Progress, silent
from epicycle.present.document import Block, Summary, Table, figure
from epicycle.present.papers import claims
from epicycle.present.summaries import sentence, words
from epicycle.result import Result


@dataclass(frozen=True, eq=False)
class Reproduction(Result):
    """Each of `checks` has the `verdict` "match", "known difference" or "mismatch"."""

    passed: bool
    checks: list[dict[str, Any]]
    figures: list[str]
    figures_lacking_data: dict[str, str]

    def _table(self) -> Mapping[str, Any]:
        return {key: [check[key] for check in self.checks] for key in self.checks[0]}


def _verdict(claim: claims.Claim) -> str:
    target = claim.printed if claim.reference is None else claim.reference
    if target is None or not abs(claim.computed - target) <= claim.tolerance:
        return "mismatch"
    return "known difference" if claim.reason else "match"


def reproduce(folder: PathLike | None = None, *, progress: Progress = silent) -> Reproduction:
    """Compute the published numbers of the three papers and, given a `folder`, draw their figures in it."""
    if folder is not None:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        check_writable(Path(folder, "2007-figure-3.png"))
    checks, files, lacking = [], [], {}
    with warnings.catch_warnings(action="ignore"):
        for done, (paper, source) in enumerate(claims.PAPERS.items(), start=1):
            checks += [{"paper": paper, **asdict(claim), "verdict": _verdict(claim)} for claim in source()]
            progress(done, len(claims.PAPERS))
        if folder is not None:
            from epicycle.present import plots
            from epicycle.present.papers.figures import LACKING, drawings

            for name, found in drawings():
                files.append(str(Path(folder, f"{name}.png")))
                plots.save(plots.figure_of(found), files[-1])
            lacking = dict(LACKING)
    return Reproduction(all(check["verdict"] != "mismatch" for check in checks), checks, files, lacking)


@words.register
def _(result: Reproduction) -> Summary:
    reasons = list(dict.fromkeys(check["reason"] for check in result.checks if check["reason"]))
    blocks: list[Block] = []
    for paper in dict.fromkeys(check["paper"] for check in result.checks):
        rows = [
            [
                check["label"],
                *("" if check[key] is None else figure(check[key], 7) for key in ("printed", "reference", "computed")),
                f"{check['tolerance']:g}",
                check["verdict"] + (f" [{reasons.index(check['reason']) + 1}]" if check["reason"] else ""),
            ]
            for check in result.checks
            if check["paper"] == paper
        ]
        blocks.append(Table([paper, "Printed", "Reference", "Computed", "Tolerance", "Verdict"], rows))
    failed = sum(check["verdict"] == "mismatch" for check in result.checks)
    blocks += ["A reference comes from independent code. Where there is one, the tolerance is to it."]
    blocks += [f"[{number}] {sentence(reason)}" for number, reason in enumerate(reasons, start=1)]
    blocks += [
        Table(["Drawn"], [[file] for file in result.figures]),
        Table(["Not drawn", "For lack of"], list(result.figures_lacking_data.items())),
    ]
    return Summary(
        "The papers of Bacaër, reproduced",
        [*blocks, f"{len(result.checks) - failed} of {len(result.checks)} numbers agree."],
    )
