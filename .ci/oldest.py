"""Print pip constraints that hold every dependency at its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

# What those releases need of their own dependencies, and did not know to ask for.
COMPANIONS = ["click<8.2", "numcodecs<0.16"]

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["maps"]:
    name, bound = re.sub(r"\[.*\]", "", requirement).split(">=")
    print(f"{name}=={bound}")
print(*COMPANIONS, sep="\n")
