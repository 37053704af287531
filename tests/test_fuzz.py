import subprocess
import sys

import pytest
from support import ROOT, more


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(("first", "last"), [("0", "120"), *more(("120", "250"))])
def test_mutated_input_ends_in_a_result_or_a_clear_error(first, last):
    run = subprocess.run(
        [sys.executable, ROOT / "tests" / "fuzz.py", first, last], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stdout + run.stderr
