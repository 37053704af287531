"""The report, in a real browser, and the reproduction of the papers."""

import html
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from support import case, model_text, more

import epicycle as ec
from epicycle.present import plots
from epicycle.present.papers import claims, figures

HOSTILE = r"<script>alert(1)</script> $\frac{a$ \\ {{ 7 * 7 }}"


def hostile_model():
    text = ec.examples()["sir-seasonal"].replace("infection =", '"<img src=x onerror=alert(1)> $x^$" =')
    return ec.loads(re.sub("name = .*", lambda _: f"name = '{HOSTILE}'", text, count=1))


# The page of a model with groups is in test_groups_shown.py.
ONE_OF_EACH_KIND = ["malaria-ross", "four-seasons", "fixed-infectious-period", "malaria-degree-days", "dengue-warming"]
OTHERS = [name for name, text in ec.examples().items() if "[groups]" not in text and name not in ONE_OF_EACH_KIND]


@pytest.mark.parametrize("name", [*ONE_OF_EACH_KIND, *more(*OTHERS)])
def test_every_example_has_a_report_that_can_be_repeated(cli, name, monkeypatch):
    # Fitting the margins is a third of the drawing, and nothing here reads them. The other reports have it done.
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
    reasons = cli("report", name, "--output", "report.html", "--json").json["reasons"]
    page, model = Path("report.html").read_text("utf-8"), ec.load(name)
    if name == "malaria-degree-days":
        assert "whole number" in reasons.pop("When is an import dangerous?")
    assert set(reasons) <= (
        {"When is an import dangerous?", "What matters, and when?"} if model.kind != "ode" else set()
    )
    assert len(page) < 2e6
    text = html.unescape(re.search('<pre id="model">(.*)</pre>', page, re.DOTALL)[1])
    assert f"R0 = {ec.r0(ec.loads(text)).value:.4g}." in page


def test_a_failing_section_says_why_and_the_rest_appears(tmp_path):
    model = ec.loads(model_text(["-> I : (1 + t) * I", "I -> : I"], initial={"I": 1}))
    result = ec.report(model, tmp_path / "report.html")
    assert "does not repeat" in result.reasons["Can it persist?"]
    assert "What happens?" not in result.reasons
    assert "no trustworthy R0" in (tmp_path / "report.html").read_text("utf-8")


def test_an_unwritable_output_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(ec, "r0", lambda *_: pytest.fail("the work began"))
    with pytest.raises(ec.InputError, match="cannot write"):
        ec.report(case("plague-bombay"), tmp_path / "missing" / "report.html")


def test_a_name_stays_text_in_a_plot(tmp_path):
    figure = plots.draw(ec.r0(hostile_model()))
    plots.save(figure, tmp_path / "plot.png")
    assert figure.get_suptitle().startswith(HOSTILE)
    assert not figure._suptitle.get_parse_math()


@pytest.mark.skipif(not shutil.which("chromium") and not os.environ.get("CI"), reason="Chromium is not installed")
def test_the_page_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    ec.report(hostile_model(), tmp_path / "report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        for width in (1280, 360):
            page, events = browser.new_page(viewport={"width": width, "height": 800}), []
            page.on("dialog", lambda dialog, seen=events: seen.append(dialog.message))
            page.on("request", lambda request, seen=events: seen.append(request.url[:5]))
            page.goto((tmp_path / "report.html").as_uri())
            assert set(events) <= {"file:", "data:"}
            assert page.inner_text("h1") == page.title() == HOSTILE
            assert page.locator("script, [onerror]").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5
            assert page.locator("mfrac").first.bounding_box()["height"] > 24
        assert page.pdf().startswith(b"%PDF")
        browser.close()


def test_the_papers_are_reproduced(cli, monkeypatch):
    # These runs only fill in a curve, and no claim rests on them.
    monkeypatch.setattr(figures, "_STARTS", 3)
    found = cli("reproduce", "--output", "figures", "--json").json
    assert found["passed"]
    assert found["counts"] == {"match": 42, "known difference": 11, "no printed value": 29, "mismatch": 0}
    for check in found["checks"]:
        near = check["printed"] is not None and abs(check["computed"] - check["printed"]) <= check["tolerance"]
        assert near == (check["verdict"] == "match"), check
    assert len(list(Path("figures").iterdir())) == len(found["figures"]) == 7
    assert "2012, figure 2" in found["figures_lacking_data"]


def test_a_wrong_number_fails_the_reproduction(cli, monkeypatch):
    right = ec.final_size
    monkeypatch.setattr(claims, "PAPERS", {"2009": claims.of_2009})
    monkeypatch.setattr(ec, "final_size", lambda *a, **k: replace(r := right(*a, **k), final_size=r.final_size + 1e-4))
    run = cli("reproduce")
    assert run.code == 3
    assert "Of 7 numbers, 0 match" in run.out


@pytest.mark.parametrize(
    ("printed", "reference", "reason", "verdict"),
    [
        ("1.23", None, None, "match"),
        ("1.230", None, None, "mismatch"),
        ("1.24", "1.234", None, "mismatch"),
        ("1.23", "1.235", None, "mismatch"),
        ("1.24", "1.234", "an erratum", "known difference"),
        ("1.24", None, "an erratum", "mismatch"),
        (None, "1.234", None, "no printed value"),
    ],
)
def test_a_verdict_heeds_every_printed_digit(monkeypatch, printed, reference, reason, verdict):
    monkeypatch.setattr(claims, "PAPERS", {"2007": lambda: [claims.Claim("x", 1.234, printed, reference, reason)]})
    assert ec.reproduce().checks[0]["verdict"] == verdict


def test_the_chikungunya_figure_ends_on_the_rise():
    _, (_, [panel]) = next(figures.drawings())
    panel(ax := Figure().subplots())
    assert (np.diff(ax.lines[0].get_ydata()[-5:]) > 0).all()


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("path", lambda model: ec.report(model, 3)),
        ("progress", lambda model: ec.report(model, "report.html", progress=True)),
        ("folder", lambda _: ec.reproduce(3)),
        ("progress", lambda _: ec.reproduce(progress=True)),
        ("ax", lambda model: ec.plot(ec.r0(model), "left")),
        ("threads", lambda model: ec.sweep(model, {"ratio": [1, 2]}, threads="2")),
    ],
)
def test_a_wrong_type_is_refused_by_name(argument, call):
    with pytest.raises(ec.InputError, match=f"{argument} must be"):
        call(ec.load("sir-seasonal"))
