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
# Exits with 0 only if the file is refused, and the user is told the figure of the limit that it is over.
REFUSE = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from amle import DataError, read
path, limit = sys.argv[1:]
try:
    read(path)
except DataError as error:
    sys.exit(0 if f"{int(limit):,}" in str(error) else error)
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
    """The least CPU time of several tries, which other work on the machine disturbs least."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def oversized(path: Path) -> Iterator[tuple[str, int]]:
    """Write each input over a limit to the path in turn, and yield its name and that limit."""
    with open(path, "wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    yield "file size", limits.MAX_FILE_BYTES
    path.write_bytes(b"time,y\n" + b"0.123456789012345678,0.123456789012345678\r\n" * (limits.MAX_ROWS + 9))
    yield "rows", limits.MAX_ROWS
    path.write_bytes(b"y," * limits.MAX_COLUMNS + b"time\n" + b"1," * limits.MAX_COLUMNS + b"0\n")
    yield "columns", limits.MAX_COLUMNS
    path.write_bytes(b"y," * 99 + b"time\n" + (b"1," * 99 + b"0\n") * (limits.MAX_CELLS // 100 + 9))
    yield "cells", limits.MAX_CELLS
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (limits.MAX_UNPACKED_BYTES + 1))
    yield "unpacked workbook", limits.MAX_UNPACKED_BYTES


def reads_in_time(path: Path, form: Callable[[int], bytes]) -> bool:
    seconds = []
    for rows in (100_000, 1_000_000):
        path.write_bytes(form(rows))
        seconds.append(best(lambda: read(path).table(NAMES, "min"), 3))
    small, large = seconds
    print(f"{form.__name__}: 1e5 rows {small:.2f} s, 1e6 rows {large:.2f} s, ratio {large / small:.1f}")
    return large < 5 and large / small < 13


def refuses_in_time(path: Path, case: str, limit: int) -> bool:
    # Each BLAS thread reserves address space, which the cap would count on a machine with many cores.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", REFUSE, str(path), str(limit)]
    began = time.perf_counter()
    refused = subprocess.run(command, env=environment).returncode == 0
    seconds = time.perf_counter() - began
    print(f"{case}: {'refused' if refused else 'NOT refused'} in {seconds:.2f} s, start-up included")
    return refused and seconds < 2


def main() -> int:
    small = frame(250)
    seconds = best(lambda: Experiment(small).table(NAMES, "min"), 100)
    print(f"DataFrame of 250 rows: {1000 * seconds:.2f} ms")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        met = [reads_in_time(path, form) for form in (clean, logger)]
        if sys.platform == "linux":
            met += [refuses_in_time(path, case, limit) for case, limit in oversized(path)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
