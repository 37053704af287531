"""Bytes read, CPU time and peak memory of `map` on compressed daily grids: `python benchmarks/grid_reads.py OTHER/src`.

The bytes are Linux's count for the process, less those of a map of a tiny grid, which are mostly Python's imports.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

MODEL = """
time_unit = "day"
infected = ["I"]
series.temperature.unit = "degC"
flows = {infection = "-> I : 0.005 * (temperature + 20) * I", recovery = "I -> : 0.2 * I"}
"""
MEASURED = """
import json, sys, time
from epicycle.cli import main
try:
    main(sys.argv[1:])
except SystemExit as stop:
    assert not stop.code
fields = dict(line.split(":", 1) for name in ("io", "status") for line in open(f"/proc/self/{name}"))
print(json.dumps([int(fields["rchar"]) / 1e6, time.process_time(), int(fields["VmHWM"].split()[0]) / 1e3]))
"""
SHAPE = (730, 180, 360)
LAYOUTS = {"a chunk for each day": (1, 180, 360), "chunks of 73 × 45 × 90": (73, 45, 90)}
SOLVED_EVERY = 20
"""Only one cell in so many is solved, since reading is what is measured. The others lack half of the year."""


def write_grid(path, shape, chunks):
    random = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(*each) for each in zip(("time", "y", "x"), shape, strict=True)]
        file.createVariable("time", "f8", "time").setncatts({"units": "days since 2001-01-01"})
        file["time"][:] = np.arange(shape[0])
        file.createVariable("air", "f4", dims, zlib=True, complevel=1, chunksizes=chunks).units = "degC"
        for start in range(0, shape[0], chunks[0]):
            days = np.arange(start, start + chunks[0])[:, None, None]
            values = 20 + 8 * np.cos(2 * np.pi * days / 365) + random.normal(size=(chunks[0], *shape[1:]))
            lacking = (days % 365 < 200) & (np.arange(shape[2]) % SOLVED_EVERY > 0)
            file["air"][start : start + chunks[0]] = np.where(lacking, np.nan, values)


def measure(source, folder, grid):
    arguments = ["map", "model.toml", "--series", f"temperature={grid}:air", "--output", "map.nc", "--threads", "1"]
    environment = os.environ | {"PYTHONPATH": str(Path(source).resolve())}
    run = subprocess.run(
        [sys.executable, "-c", MEASURED, *arguments], cwd=folder, env=environment, capture_output=True, check=True
    )
    with netCDF4.Dataset(Path(folder, "map.nc")) as file:
        return *json.loads(run.stdout.splitlines()[-1]), file["r0"][:].filled(np.nan)


with tempfile.TemporaryDirectory() as folder:
    sources = {"here": Path(__file__).resolve().parent.parent / "src", "other": sys.argv[1]}
    Path(folder, "model.toml").write_text(MODEL)
    write_grid(Path(folder, "tiny.nc"), (365, 10, 20), (1, 10, 20))
    # The first run compiles, and the second is the baseline.
    imports = {name: [measure(each, folder, "tiny.nc") for _ in range(2)][1][0] for name, each in sources.items()}
    for layout, chunks in LAYOUTS.items():
        write_grid(Path(folder, "grid.nc"), SHAPE, chunks)
        print(f"{layout}, {Path(folder, 'grid.nc').stat().st_size / 1e6:.0f} MB:")
        maps = []
        for name, source in sources.items():
            read, cpu, memory, r0 = measure(source, folder, "grid.nc")
            print(f"  {name}: {read - imports[name]:.0f} MB read, {cpu:.1f} s of CPU, {memory:.0f} MB", flush=True)
            maps.append(r0)
        print(f"  the maps differ by at most {np.nanmax(np.abs(maps[0] - maps[1])):.0e}")
