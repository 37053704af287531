"""Reproducing one paper of the three."""

from pathlib import Path

import pytest

import epicycle as ec
from epicycle.present.papers import claims


def test_only_the_chosen_paper_is_checked_and_drawn(tmp_path, monkeypatch):
    def one_claim():
        return [claims.Claim(label="x", computed=1.0, printed="1")]

    monkeypatch.setattr(claims, "PAPERS", dict.fromkeys(claims.PAPERS, one_claim))
    found = ec.reproduce(tmp_path / "figures", paper="2007")
    assert [check["paper"] for check in found.checks] == ["2007"]
    assert found.figures == [str(file) for file in Path(tmp_path, "figures").iterdir()]
    assert [Path(file).name for file in found.figures] == ["2007-figure-3.png"]
    assert list(found.figures_lacking_data) == ["2007, figure 1"]


@pytest.mark.parametrize(("paper", "message"), [(2008, "2007, 2009, 2012"), ([2007], "paper must be a year")])
def test_another_paper_is_refused(paper, message):
    with pytest.raises(ec.InputError, match=message):
        ec.reproduce(paper=paper)
