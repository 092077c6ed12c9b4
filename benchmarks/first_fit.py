"""The first fit after installing, which compiles the kernels, against the second: python benchmarks/first_fit.py"""

from timing import best_of  # isort: skip

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from amle.models import cstr

import amle

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "cstr.csv"
    amle.simulate(cstr.study(), seed=0).to_csv(path, index=False)
    command = [sys.executable, "-m", "amle", "fit", cstr.__file__, path]
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}

    def fit():
        subprocess.run(command, check=True, capture_output=True, env=environment)

    first, second = (best_of(1, fit)[0] for _ in range(2))
print(f"The first fit takes {first:.1f} s and the second {second:.1f} s: ratio {first / second:.1f}")
