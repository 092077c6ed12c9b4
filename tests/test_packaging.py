"""What Python, mypy and import-linter see of amle, in a checkout and as installed."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import amle

ROOT = Path(__file__).parents[1]

RIGHT_SCRIPT = """\
import amle
from amle.models import cstr
from amle.solvers import solve_pyomo

model: amle.Model = cstr.model()
fit: amle.Fit = amle.fit(model, "run.csv", method="laplace")
k: float = fit.estimates["kref"]
nlp = amle.to_pyomo(model, "run.csv")
solve_pyomo(nlp)
amle.solvers.solve_pyomo(nlp, {"tol": 1e-9})
version: str = amle.__version__
amle.simulate(cstr.study())["T"]
amle.simulate(model, [0, 0.5, 1])["T"]
amle.simulate(model, "plan.csv")["T"]
amle.simulate(model, ["one.csv", "two.csv"])[0]["T"]
"""
# Each line, with mypy's code for what is wrong with it.
MISTAKES = {
    'amle.fit("cstr", "run.csv")': "arg-type",
    'amle.fit(cstr.model(), "run.csv", method=3)': "arg-type",
    'amle.fitt(cstr.model(), "run.csv")': "attr-defined",
    'amle.simulate(cstr.model(), ["one.csv", "two.csv"])["T"]': "call-overload",
    "cstr.model(3)": "call-arg",
    "amle.solvers.solve_pyomo()": "call-arg",
    'amle.Model("tank").parameter("k", "fast")': "arg-type",
}


def python(*arguments, amle_from, folder):
    """Run Python in `folder`, with the amle that is in `amle_from`."""
    environment = {**os.environ, "PYTHONPATH": str(amle_from), "PYTHONUTF8": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder into which the wheel is unpacked."""
    folder = tmp_path_factory.mktemp("wheel")
    clutter = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info")
    source = shutil.copytree(ROOT, folder / "source", ignore=clutter)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    with zipfile.ZipFile(next((source / "dist").iterdir())) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@pytest.fixture(params=["checkout", "wheel"])
def either_layout(request):
    return ROOT if request.param == "checkout" else request.getfixturevalue("installed")


def sources(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.suffix in (".py", ".pyi", ".typed")}


def test_the_wheel_has_one_top_name_and_every_source_file(installed):
    shipped = sources(installed)
    expected = set()
    for folder, place in (("amle", "amle"), ("models", "amle/models"), ("solvers", "amle/solvers")):
        expected |= {place / path for path in sources(ROOT / folder)}
    assert shipped == expected, "Is a package missing from pyproject.toml?"


def test_no_other_folder_of_a_checkout_is_part_of_amle(tmp_path):
    names = ["amle", "benchmarks", "docs", "examples", "models", "solvers", "tests"]
    code = f"from importlib.util import find_spec; print(*[x for x in {names} if find_spec('amle.' + x)])"
    assert python("-c", code, amle_from=ROOT, folder=tmp_path).stdout.split() == ["models", "solvers"]


def test_a_users_own_models_and_solvers_are_left_alone(either_layout, tmp_path):
    (tmp_path / "models.py").write_text("owner = 'user'")
    (tmp_path / "solvers.py").write_text("owner = 'user'")
    code = """
import models, solvers
from amle import *
from amle.models import cstr
from amle.solvers import options
print(models.owner, solvers.owner, cstr.__file__, options.__file__, sep="\\n")
"""
    done = python("-c", code, amle_from=either_layout, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    models_owner, solvers_owner, *files = done.stdout.splitlines()
    assert models_owner == solvers_owner == "user"
    assert [Path(file).is_relative_to(either_layout) for file in files] == [True, True]


def test_help_imports_no_numerical_library(tmp_path):
    done = python("-X", "importtime", "-m", "amle", "--help", amle_from=ROOT, folder=tmp_path)
    imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    assert done.returncode == 0
    assert "argparse" in imported
    assert not imported & {"casadi", "matplotlib", "numba", "numpy", "pandas", "pyomo", "scipy"}


def test_mypy_checks_a_users_script(installed, tmp_path):
    every_name = "".join(f"amle.{name}\n" for name in amle.__all__)
    (tmp_path / "right.py").write_text(RIGHT_SCRIPT + every_name)
    wrong = ["import amle", "from amle.models import cstr", *MISTAKES]
    (tmp_path / "wrong.py").write_text("\n".join(wrong))
    done = python("-m", "mypy", "--strict", "right.py", "wrong.py", amle_from=installed, folder=tmp_path)
    found = re.findall(r"^(.+?):(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    expected = [("wrong.py", str(wrong.index(line) + 1), code) for line, code in MISTAKES.items()]
    assert found == expected, done.stdout + done.stderr


def lint_imports(folder):
    code = "from importlinter.cli import lint_imports_command; lint_imports_command()"
    shutil.copy(ROOT / "pyproject.toml", folder)
    return python("-c", code, "--no-cache", amle_from=folder, folder=folder)


def test_imports_run_one_way(installed):
    done = lint_imports(installed)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("importer", "imported"),
    [
        ("amle.interop.translation", "amle.estimators.methods"),
        ("amle.solvers.pyomo", "amle.estimators.methods"),
        ("amle.interop.translation", "amle.solvers.common"),
        ("amle.fitting", "amle.models.cstr"),
    ],
)
def test_a_planted_cycle_is_found(installed, tmp_path, importer, imported):
    shutil.copytree(installed / "amle", tmp_path / "amle")
    with tmp_path.joinpath(*importer.split(".")).with_suffix(".py").open("a") as source:
        source.write(f"import {imported}\n")
    done = lint_imports(tmp_path)
    assert done.returncode == 1
    assert f"{importer} -> {imported}" in done.stdout
