"""What is particular to one back end, and the command that lists them."""

import argparse
import sys
from unittest.mock import patch

import cases
import numpy as np
import pyomo.environ as pyo
import pytest
from amle.solvers import executable, install, ipopt

import amle
from amle.cli import solvers as command

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")

DATA = {"time": np.arange(6.0), "y": [2.0, 1.3, 0.7, 0.5, 0.2, 0.2]}


def run(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(words))


def test_the_executable_runs_the_whole_outer_loop(shared, real_ipopt):
    model, data = cases.refinery(0.003), shared / "refinery.csv"
    with patch.object(executable, "solve", wraps=executable.solve) as solve:
        found, expected = (amle.fit(model, data, "amle", solver=name) for name in ("pyomo", "ipopt"))
    assert found.converged and solve.call_count >= len(found.history) > 1
    assert found.estimates == pytest.approx(expected.estimates, rel=1e-4)


def test_a_relative_output_file_lands_in_the_working_folder(real_ipopt, tmp_path, monkeypatch):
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


def test_an_option_of_the_program_around_ipopt_is_taken(real_ipopt):
    options = {"halt_on_ampl_error": "yes"}
    assert amle.fit(cases.decay(intensity=0.01), DATA, "amle", solver="pyomo", solver_options=options).converged


def test_a_linear_solver_that_the_executable_lacks_is_named(real_ipopt):
    with pytest.raises(amle.ModelError, match="does not have that linear solver"):
        amle.solvers.load("pyomo", {"linear_solver": "wsmp"})


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("has_executable", [False, True])
def test_duals_are_the_slopes_of_the_objective(sense, has_executable, request, monkeypatch):
    if has_executable:
        request.getfixturevalue("real_ipopt")
    else:
        monkeypatch.setattr(executable, "find", lambda: "")
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.total = pyo.Constraint(expr=m.x + m.y == 6)
    m.size = pyo.Objective(expr=int(sense) * (m.x**2 + m.y**2), sense=sense)  # at the optimum, total**2 / 2
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.total, 10), (m.x, 0.2), (m.size, 3)])
    amle.solvers.solve_pyomo(m)
    assert m.dual[m.total] == pytest.approx(6 * int(sense))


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


def test_the_list_finds_the_executable(real_ipopt, capsys):
    assert run() == 0
    assert f" at {executable.find()}" in capsys.readouterr().out


def test_the_list_catches_a_wrong_answer(monkeypatch, capsys):
    monkeypatch.setattr(ipopt.Backend, "solve", lambda self, splines, free: splines)
    assert run() == 3
    assert "ipopt         fails" in capsys.readouterr().out


def test_installing_without_a_compiler_says_what_to_get(monkeypatch):
    monkeypatch.setattr(install, "_loads", lambda: False)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(amle.AmleError, match="needs a C compiler|conda install"):
        run("--install", "cyipopt")
