import compileall
import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import epicycle
from epicycle.cli import main

# The workers already fill the cores, and idle threads of BLAS would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["EPICYCLE_CACHE"] = str(Path(__file__).parent.parent / ".pytest_cache" / "compiled")
os.environ["EPICYCLE_DEBUG"] = "1"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Numba and Matplotlib make millions of objects, and looking for garbage as often as usual takes a tenth of their time.
gc.set_threshold(100_000, 20, 100)


def pytest_configure(config):
    """Bytecode, as an installed package has, so that no worker or subprocess has to compile the source again."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(epicycle.__file__).parent, quiet=2)


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
