"""How fast data are read, and how fast an input over a limit is refused.

Run `python benchmarks/reading.py`. It writes up to 300 MB to a temporary folder, and exits 1 if a million
rows take 5 s, ten times the rows cost 13 times as much, or a refusal takes 2 s. Each refusal runs in its
own process under a 1 GB cap on memory, which needs Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from amle.data import Experiment, limits, read

NAMES = ["F", "CA0", "T0", "Tcin", "Fc", "CA", "T"]
REFUSE = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from amle import DataError, read
try:
    read(sys.argv[1])
except DataError as error:
    sys.exit(0 if "limit" in str(error) else error)
sys.exit("not refused")
"""


def frame(rows: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(300, 10, (rows, len(NAMES))).round(6)
    values[::3, -2] = np.nan
    return pd.DataFrame({"time": np.arange(rows) / 4, **dict(zip(NAMES, values.T))})


def clean(rows: int) -> bytes:
    return frame(rows).to_csv(index=False).encode()


def logger(rows: int) -> bytes:
    """Semicolons, decimal commas, day-first dates, a historian's marker and Windows line ends."""
    stamps = pd.date_range("2024-01-13", periods=rows, freq="s").to_numpy().astype("M8[s]").astype(str)
    table = frame(rows).assign(time=[f"{s[8:10]}.{s[5:7]}.{s[:4]} {s[11:]}" for s in stamps.tolist()])
    return table.to_csv(index=False, sep=";", decimal=",", na_rep="Bad", lineterminator="\r\n").encode()


def best(work: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def oversized(path: Path) -> Iterator[str]:
    """Write each input over a limit to the path in turn."""
    with open(path, "wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    yield "file size"
    path.write_bytes(b"time,y\n" + b"0.123456789012345678,0.123456789012345678\r\n" * (limits.MAX_ROWS + 9))
    yield "rows"
    path.write_bytes(b"y," * limits.MAX_COLUMNS + b"time\n" + b"1," * limits.MAX_COLUMNS + b"0\n")
    yield "columns"
    path.write_bytes(b"y," * 99 + b"time\n" + (b"1," * 99 + b"0\n") * (limits.MAX_CELLS // 100 + 9))
    yield "cells"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (limits.MAX_UNPACKED_BYTES + 1))
    yield "unpacked workbook"


def main() -> int:
    small = frame(250)
    seconds = best(lambda: Experiment(small).table(NAMES, "min"), 100)
    print(f"DataFrame of 250 rows: {1000 * seconds:.2f} ms")
    met = True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        for form in (clean, logger):
            times = []
            for rows in (100_000, 1_000_000):
                path.write_bytes(form(rows))
                times.append(best(lambda: read(path).table(NAMES, "min"), 3))
            ratio = times[1] / times[0]
            print(f"{form.__name__}: 1e5 rows {times[0]:.2f} s, 1e6 rows {times[1]:.2f} s, ratio {ratio:.1f}")
            met &= times[1] < 5 and ratio < 13
        # Each BLAS thread reserves address space, which the cap would count on a machine with many cores.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        for case in oversized(path) if sys.platform == "linux" else ():
            command = [sys.executable, "-c", REFUSE, str(path)]
            began = time.perf_counter()
            refused = subprocess.run(command, env=environment).returncode == 0
            seconds = time.perf_counter() - began
            print(f"{case}: {'refused' if refused else 'NOT refused'} in {seconds:.2f} s, start-up included")
            met &= refused and seconds < 2
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
