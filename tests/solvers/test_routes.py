"""What is particular to one back end, and the command that lists them."""

import argparse
import sys

import cases
import numpy as np
import pytest
from amle.solvers import install, ipopt

import amle
from amle.cli import solvers as command

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")

DATA = {"time": np.arange(6.0), "y": [2.0, 1.3, 0.7, 0.5, 0.2, 0.2]}


def run(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(words))


def test_the_executable_runs_the_whole_outer_loop(shared, put_on_path):
    model, data = cases.refinery(0.003), shared / "refinery.csv"
    calls = put_on_path()
    found, expected = (amle.fit(model, data, "amle", solver=name) for name in ("pyomo", "ipopt"))
    assert found.converged and len(calls.read_text().split()) >= len(found.history) > 1
    assert found.estimates == pytest.approx(expected.estimates, rel=1e-4)


def test_a_relative_output_file_lands_in_the_working_folder(put_on_path, tmp_path, monkeypatch):
    put_on_path()
    monkeypatch.chdir(tmp_path)
    amle.solvers.load("pyomo", {"output_file": "log.txt"})
    assert (tmp_path / "log.txt").exists()


@pytest.mark.parametrize(
    "source", ["raise SystemExit('libhsl.so is missing')", "print('EXIT: Optimal Solution Found.')"]
)
@pytest.mark.parametrize("options", [None, {"tol": 1e-8}])
def test_a_broken_executable_is_named(put_on_path, source, options):
    put_on_path(source)
    with pytest.raises(amle.ModelError, match="executable at .*my tools.* gave no solution: (libhsl|EXIT)"):
        amle.fit(cases.decay(intensity=0.01), DATA, solver="pyomo", solver_options=options)


def test_without_cyipopt_the_error_says_how_to_get_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(amle.ModelError, match="not installed. Run 'amle solvers --install cyipopt'"):
        amle.fit(cases.decay(intensity=0.01), DATA, solver="cyipopt")
    assert run() == 0
    listed = [line.split()[:2] for line in capsys.readouterr().out.splitlines() if line[0] != " "]
    assert dict(listed) == {"ipopt": "works", "cyipopt": "missing", "pyomo": "works", "gauss-newton": "works"}


def test_the_list_gives_versions(solver, capsys):
    assert run() == 0
    assert f"{solver:14}works    {amle.solvers.module_of(solver).version()}\n" in capsys.readouterr().out


def test_the_list_finds_the_executable(put_on_path, capsys):
    calls = put_on_path()
    assert run() == 0
    assert "with IPOPT 3.14.0 at" in capsys.readouterr().out and calls.exists()


def test_the_list_catches_a_wrong_answer(monkeypatch, capsys):
    monkeypatch.setattr(ipopt.Backend, "solve", lambda self, splines, free: splines)
    assert run() == 3
    assert "ipopt         fails" in capsys.readouterr().out


def test_installing_without_a_compiler_says_what_to_get(monkeypatch):
    monkeypatch.setattr(install, "_loads", lambda: False)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(amle.AmleError, match="needs a C compiler|conda install"):
        run("--install", "cyipopt")
