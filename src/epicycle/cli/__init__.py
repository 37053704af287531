"""The command: arguments in, results out. Nothing numerical is imported until a command runs."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from epicycle.cli.app import app
from epicycle.cli.progress import showing_progress
from epicycle.errors import EpicycleError, EpicycleWarning, InputError, at_the_command_line
from epicycle.files import guarding_inputs
from epicycle.present.document import printable

# Importing a module registers its commands, in the order in which --help lists them.
from epicycle.cli import threshold, dynamics, tables, inference, forecast, batch, maps, documents  # isort: skip  # noqa: F401

_BAD_INPUT = 2
_NO_ANSWER = 3


def _own_fault(error: Exception) -> NoReturn:
    if os.environ.get("EPICYCLE_DEBUG"):
        raise error
    print(f"Error: no answer, because of a fault in epicycle: {error!r:.300}", file=sys.stderr)
    print("Set EPICYCLE_DEBUG=1 for the traceback, and please report it.", file=sys.stderr)
    sys.exit(_NO_ANSWER)


def _run(arguments: Sequence[str] | None) -> None:
    try:
        with at_the_command_line(), guarding_inputs(), showing_progress():
            app(args=arguments, prog_name="epicycle")
    except SystemExit:
        # A full disk shows only now, where the results were sent to a file.
        with contextlib.suppress(BrokenPipeError):
            sys.stdout.flush()
        raise


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with 0, 2 for bad input, or 3 for no trustworthy answer."""
    told: set[str] = set()

    def tell(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, EpicycleWarning) and str(message) not in told:
            told.add(str(message))
            print(f"Warning: {printable(str(message))}", file=sys.stderr)

    # A terminal that lacks a character, such as ±, shows an escape and does not fail.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", EpicycleWarning)
        warnings.showwarning = tell
        try:
            _run(arguments)
        except EpicycleError as error:
            print(f"Error: {printable(str(error))}", file=sys.stderr)
            sys.exit(_BAD_INPUT if isinstance(error, InputError) else _NO_ANSWER)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                _own_fault(error)
            print(f"Error: cannot write {error.filename or 'the output'}: {error.strerror}", file=sys.stderr)
            # Or else Python would try once more to write what is left, and complain.
            sys.stdout = io.StringIO()
            sys.exit(_BAD_INPUT)
        except Exception as error:
            _own_fault(error)
