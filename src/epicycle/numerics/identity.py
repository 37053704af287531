"""Which epicycle this is. Two checkouts can share a version number, so the source counts too."""

from __future__ import annotations

from collections.abc import Callable


def identity_probe() -> Callable[[], str]:
    """A function that gives the version and a digest of the source, or else the reason why it cannot.

    It is nested and imports what it needs, so that Dask sends its code and not its name, and it
    runs where epicycle is missing.
    """

    def identity() -> str:
        import hashlib
        import importlib
        from pathlib import Path

        try:
            epicycle = importlib.import_module("epicycle")
            version = epicycle.__version__
        except Exception as error:
            return f"no epicycle ({error})"
        digest = hashlib.sha256()
        for path in sorted(Path(str(epicycle.__file__)).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"epicycle {version} (source {digest.hexdigest()[:8]})"

    return identity
