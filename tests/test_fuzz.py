import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_mutated_input_ends_in_a_result_or_a_clear_error():
    run = subprocess.run(
        [sys.executable, ROOT / "tests" / "fuzz.py", "0", "250"], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stdout + run.stderr
