"""The plague report against its analyses, run one by one as commands."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import side_by_side

with tempfile.TemporaryDirectory() as folder:

    def run(*commands):
        for name, *options in map(str.split, commands):
            subprocess.run(
                [sys.executable, "-m", "epicycle", name, "plague-bombay", *options],
                check=True,
                capture_output=True,
                cwd=folder,
            )

    page, parts = side_by_side(
        lambda: run("report --output r.html"), lambda: run("r0", "risk --introduce I=1", "sensitivity", "cycle"), 3
    )
    print(
        f"report: {page:.1f} s, {page / parts:.2f} times its analyses without plots, "
        f"{Path(folder, 'r.html').stat().st_size / 1e6:.2f} MB"
    )
