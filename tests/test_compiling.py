"""Stored kernels are used again, unless something that went into them has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    "constant.py": "FACTOR = 2\n",
    "helper.py": """
from amle.compiling import inlined
from amle.constant import (
    FACTOR,
)

@inlined
def scaled(x):
    return FACTOR * x
""",
    "outer.py": """
from amle import helper
from amle.compiling import kernel

@kernel
def answer(x):
    return helper.scaled(x)
""",
}


def test_an_upgrade_of_a_file_that_a_kernel_inlines_is_noticed(tmp_path):
    package = tmp_path / "amle"
    package.mkdir()
    shutil.copy(ROOT / "amle/compiling.py", package)
    for name, source in {"__init__.py": "", **FILES}.items():
        (package / name).write_text(source)

    def run():
        """The kernel's result, and whether it had to be compiled."""
        command = [sys.executable, "-B", "-c", "from amle.outer import answer; print(answer(10))"]
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    assert run() == (20, True)
    (package / "unrelated.py").write_text("FACTOR = 7\n")
    assert run() == (20, False)
    (package / "constant.py").write_text("FACTOR = 3\n")
    assert run() == (30, True)
    assert sorted(path.suffix for path in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]
