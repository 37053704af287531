"""A million rows, against pandas.read_csv with date parsing. Each form of file is read in a process of its own."""

import sys
import tempfile
from pathlib import Path

from common import in_new_process, np, peak_megabytes, side_by_side

FORMS = {
    "ISO dates": ("%Y-%m-%d %H:%M", {}),
    "day first, decimal commas": ("%d/%m/%Y %H:%M", {"sep": ";", "decimal": ","}),
}


def write(form, path):
    import pandas as pd

    dates, options = FORMS[form]
    random, rows = np.random.default_rng(1), 10**6
    table = {
        "time": pd.date_range("1910-01-01", periods=rows, freq="h"),
        "station": "Colaba",
        "temperature": random.normal(25, 4, rows).round(2),
        "humidity": random.integers(20, 100, rows),
    }
    pd.DataFrame(table).to_csv(path, index=False, date_format=dates, **options)


def read(form, path):
    import pandas as pd

    import epicycle as ec

    dates, options = FORMS[form]
    assert ec.series(path, "temperature").rows_used == 10**6
    memory = peak_megabytes()
    ours, theirs = side_by_side(
        lambda: ec.series(path, "temperature"),
        lambda: pd.read_csv(path, parse_dates=["time"], date_format=dates, **options),
        rounds=3,
    )
    print(f"{form}: {ours:.2f} s, pandas {theirs:.2f} s, ratio {ours / theirs:.1f}, peak {memory:.0f} MB")


if len(sys.argv) > 1:
    {"write": write, "read": read}[sys.argv[1]](*sys.argv[2:])
else:
    with tempfile.TemporaryDirectory() as folder:
        for form in FORMS:
            for job in ("write", "read"):
                in_new_process(job, form, Path(folder) / "hourly.csv")
