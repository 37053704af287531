import subprocess
import sys

import pytest
from support import ROOT, more


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(("seed", "rounds"), [("0", "120"), *more(("1", "250"))])
def test_mutated_input_ends_in_a_result_or_a_clear_error(seed, rounds):
    run = subprocess.run(
        [sys.executable, ROOT / "tests" / "fuzz.py", seed, rounds], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stdout + run.stderr
