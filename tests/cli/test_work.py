"""No work is lost and no file harmed: inputs, modes, full disks, signals, resuming, progress and clusters."""

import os
import resource
import shutil
import signal
import sqlite3
import stat
import subprocess
import sys
import time
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import model_text

import epicycle as ec
from epicycle.cli import progress

EPICYCLE = [sys.executable, "-m", "epicycle"]
SLOW_SWEEP = ["sweep", "sir-seasonal", "--vary", "ratio=1:2:190", "--rtol", "1e-12", "--output", "out.csv"]
WEATHER = "month,heat\n" + "".join(f"{month},{month}\n" for month in range(1, 13))


def heated(file):
    flows = ["-> I : heat * I", "I -> : I"]
    return model_text(flows, **{"series.heat": {"file": file, "column": "heat"}})


@pytest.mark.parametrize(
    "arguments",
    [
        ["own.toml", "--output", "a=b.csv"],
        ["own.toml", "--output", "link.csv"],
        ["other.toml", "--series", "heat=a=b.csv:heat", "--output", "./a=b.csv"],
    ],
)
def test_a_file_that_is_read_is_never_written(cli, arguments):
    Path("a=b.csv").write_text(WEATHER)
    os.link("a=b.csv", "link.csv")
    Path("own.toml").write_text(heated("a=b.csv"))
    Path("other.toml").write_text(heated("absent.csv"))
    run = cli("simulate", *arguments)
    assert (run.code, Path("a=b.csv").read_text()) == (2, WEATHER)
    assert "also reads it" in run.err


def test_two_outputs_cannot_be_one_file(cli):
    assert "another output" in cli("simulate", "sir-seasonal", "--output", "a.svg", "--plot", "./a.svg").err


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(cli, mode):
    Path("run.csv").touch()
    Path("run.csv").chmod(mode)
    assert cli("simulate", "sir-seasonal", "--output", "run.csv").code == 0
    assert (stat.S_IMODE(Path("run.csv").stat().st_mode), Path("run.csv").read_text()[:2]) == (mode, "t,")


@pytest.mark.parametrize("name", ["out.nc", "out.csv"])
def test_a_write_that_finds_no_room_names_the_cause_and_keeps_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    run = subprocess.run(
        [*EPICYCLE, "sweep", "sir-seasonal", "--vary", "ratio=1:2:30", "--output", name],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert (run.returncode, run.stderr.splitlines()[-1]) == (2, f"Error: cannot write {name}: File too large")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="the system has no device that is always full")
def test_results_sent_to_a_full_disk():
    with open("/dev/full", "w") as full:
        run = subprocess.run([*EPICYCLE, "examples"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr) == (2, "Error: cannot write the output: No space left on device\n")


def test_an_example_is_utf8_in_any_locale():
    name = next(name for name, text in ec.examples().items() if not text.isascii())
    printed = subprocess.check_output([*EPICYCLE, "examples", name], env={**os.environ, "PYTHONIOENCODING": "cp1251"})
    assert tomllib.loads(printed.decode()) == tomllib.loads(ec.examples()[name])


@pytest.mark.parametrize("command", [["sweep", "--vary", "gamma=1:2:2e7"], ["cycle"], ["final-size"]])
def test_too_many_points_are_refused_before_any_is_made(cli, monkeypatch, command):
    # SciPy needs linspace to import, and a sweep may be the first to import it.
    import scipy.stats  # noqa: F401

    monkeypatch.delattr(np, "linspace")
    run = cli(command[0], "sir-seasonal", *command[1:], "--vary", "ratio=1:2:1e7")
    assert run.code == 2
    assert "over the limit" in run.err


def test_a_greek_name_is_written_to_netcdf(cli):
    Path("m.toml").write_text(model_text(["-> I : β * I", "I -> : I"], parameters={"β": 2}), "utf-8")
    assert cli("sweep", "m.toml", "--vary", "β=1:2:3", "--output", "out.nc").code == 0
    assert xr.load_dataset("out.nc").r0.sel(β=1.5) == pytest.approx(1.5)


def parts_kept(cache):
    for path in cache.glob("unfinished/*.sqlite"):
        with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
            return database.execute("SELECT count(*) FROM parts").fetchone()[0]
    return 0


def stop_half_way(arguments, cache, number):
    def heed_signals():
        # A test run in the background inherits these as ignored, and the command would rightly keep them so.
        for each in (signal.SIGINT, signal.SIGHUP):
            signal.signal(each, signal.SIG_DFL)

    command = [*EPICYCLE, *arguments, "--threads", "1"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_signals)
    while process.poll() is None and parts_kept(cache) < 2:
        time.sleep(0.01)
    process.send_signal(number)
    complaint = process.communicate()[1]
    return process.returncode, complaint


@pytest.fixture
def cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("EPICYCLE_CACHE", str(folder := tmp_path_factory.mktemp("cache")))
    return folder


def test_a_killed_sweep_resumes_to_the_same_file(cli, cache, monkeypatch):
    assert stop_half_way(SLOW_SWEEP, cache, signal.SIGKILL)[0] == -signal.SIGKILL
    kept = parts_kept(cache)
    for change, words in [("--set=gamma=50", "the model"), ("--type=I", "--type")]:
        assert f"cannot resume: {words}" in cli(*SLOW_SWEEP, change, "--resume").err
    from epicycle.batch import sweeps

    solve, solved = sweeps.solve, []
    monkeypatch.setattr(sweeps, "solve", lambda each, *a, **k: solved.append(len(each)) or solve(each, *a, **k))
    assert cli(*SLOW_SWEEP, "--resume").code == 0
    assert sum(solved) == 190 - 16 * kept < 190
    resumed = Path("out.csv").read_text()
    assert "no interrupted run" in cli(*SLOW_SWEEP, "--resume").err
    assert (Path("out.csv").read_text(), list(cache.glob("unfinished/*"))) == (resumed, [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_ends_a_sweep_with_advice(cli, cache, number):
    code, complaint = stop_half_way(SLOW_SWEEP, cache, number)
    assert (code, os.listdir()) == (128 + number, [])
    assert complaint.splitlines()[-1] == "Stopped. To go on from there, repeat the command with --resume."
    kept = parts_kept(cache)
    assert "With --resume it would" in cli(*SLOW_SWEEP, "--threads", "0").err
    assert parts_kept(cache) == kept


def test_a_signal_ends_work_that_never_returns_to_python_and_removes_its_file(tmp_path):
    script = """if True:
        import hashlib
        from epicycle import files, stopping
        stopping.stop_on_signals()
        with files.whole_file("out.csv") as scratch:
            scratch.write_text("half")
            print(flush=True)
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, cwd=tmp_path) as process:
        process.stdout.readline()
        process.terminate()
        try:
            assert (process.wait(timeout=60), os.listdir(tmp_path)) == (143, [])
        finally:
            process.kill()


def test_long_work_shows_progress_whether_or_not_it_counts(capsys, monkeypatch):
    def wait_for(words):
        heard = ""
        for _ in range(6000):
            if words in (heard := heard + capsys.readouterr().err):
                return True
            time.sleep(0.01)
        return False

    monkeypatch.setattr(progress, "_BEFORE_LINE", 0.01)
    with progress.showing_progress():
        assert wait_for("Working (")
        with progress.progress("Points") as tell:
            tell(1200, 5000)
            assert wait_for("Points: 1,200 of 5,000")
            with progress.activity.doing("Compiling"):
                assert wait_for("Compiling (")


def test_a_worker_with_another_epicycle_or_none_is_named(tmp_path):
    distributed = pytest.importorskip("distributed")
    other, none = tmp_path / "other" / "epicycle", tmp_path / "none" / "epicycle"
    shutil.copytree(Path(ec.__file__).parent, other)
    (other / "errors.py").write_text((other / "errors.py").read_text("utf-8") + "# changed\n", "utf-8")
    none.mkdir(parents=True)
    (none / "__init__.py").write_text("raise ModuleNotFoundError(\"No module named 'epicycle'\")")
    local = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": True}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for folder, words in [(other, r"has epicycle .*, and this is epicycle"), (none, "has no epicycle")]:
            options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            worker = subprocess.Popen(
                [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *options],
                env={**os.environ, "PYTHONPATH": str(folder.parent)},
                stderr=subprocess.DEVNULL,
            )
            try:
                client.wait_for_workers(1, timeout=60)
                [address] = client.nthreads()
                with pytest.raises(ec.InputError, match=f"the worker at {address} {words}"):
                    ec.sweep(ec.load("sir-seasonal"), {"ratio": [1, 2]}, scheduler=cluster.scheduler_address)
                client.retire_workers([address])
            finally:
                worker.kill()
                worker.wait()
