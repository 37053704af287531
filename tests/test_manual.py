"""Run every example of the README and the manual, page by page in an empty folder.

A `console` block holds commands, each followed by text that its output must contain. A block that
follows a line ending in "`NAME`:" is saved as that file. A `python` block is run.
"""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def plain(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(cli, page):
    text, names = page.read_text("utf-8"), {}
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for file, language, body in re.findall(r"(?:`([\w.-]+\.\w+)`:\n\n)?```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(body, names)
        elif language == "console":
            for example in body.split("$ epicycle ")[1:]:
                command, *expected = example.splitlines()
                run = cli(*shlex.split(command))
                assert run.code == 0, run.err
                for line in expected:
                    assert plain(line) in plain(run.out)
        elif file:
            Path(file).write_text(body, "utf-8")
