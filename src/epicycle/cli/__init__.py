"""The command: arguments in, results out. Nothing numerical is imported until a command runs."""

from __future__ import annotations

import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from epicycle.cli.app import app
from epicycle.errors import EpicycleError, EpicycleWarning, InputError
from epicycle.files import guarding_inputs
from epicycle.present.document import printable

# Importing a module registers its commands, in the order in which --help lists them.
for _module in ("threshold", "dynamics", "tables", "inference", "batch", "maps", "documents"):
    importlib.import_module(f"epicycle.cli.{_module}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with 0, 2 for bad input, or 3 for no trustworthy answer."""
    told: set[str] = set()

    def tell(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, EpicycleWarning) and str(message) not in told:
            told.add(str(message))
            print(f"Warning: {printable(str(message))}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Unwinding, as for Ctrl-C, removes any half-written file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with warnings.catch_warnings(), guarding_inputs():
        warnings.simplefilter("always", EpicycleWarning)
        warnings.showwarning = tell
        try:
            app(args=arguments, prog_name="epicycle")
        except EpicycleError as error:
            print(f"Error: {printable(str(error))}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 3)
        except Exception as error:
            if os.environ.get("EPICYCLE_DEBUG"):
                raise
            print(f"Error: no answer, because of a fault in epicycle: {error!r:.300}", file=sys.stderr)
            print("Set EPICYCLE_DEBUG=1 for the traceback, and please report it.", file=sys.stderr)
            sys.exit(3)
