"""What is particular to one back end, and the command that lists them."""

import argparse
import sys
from unittest.mock import patch

import cases
import numpy as np
import pyomo.environ as pyo
import pytest
from amle.solvers import common, executable, install, ipopt, nl_file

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


def test_the_executable_takes_a_warm_start(real_ipopt):
    model = cases.decay(0.3, intensity=0.01, upper=0.4)
    options = {"warm_start_init_point": "yes"}
    fit = amle.fit(model, DATA, "amle", solver="pyomo", solver_options=options)
    assert fit.converged
    assert fit.estimates == pytest.approx(amle.fit(model, DATA, "amle").estimates, rel=1e-5)


# IPOPT does not know the first at all, and fails to load the library of the second.
@pytest.mark.parametrize("name", ["wsmp", "ma97"])
def test_a_linear_solver_that_the_executable_lacks_is_named(real_ipopt, name):
    with pytest.raises(amle.ModelError, match=f"linear_solver='{name}'.*does not have that linear solver"):
        amle.fit(cases.decay(intensity=0.01), DATA, solver="pyomo", solver_options={"linear_solver": name})


def test_the_kept_file_has_every_operation_and_the_present_numbers(real_ipopt):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=0.5), pyo.Param(initialize=0.3, mutable=True)
    terms = [getattr(pyo, name)(m.x + int(name == "acosh")) for name in nl_file.FUNCTIONS if name != "abs"]
    terms += [abs(m.x - 1), -(m.x**m.p), 2 / m.x, 3 * m.x + m.x**2 + m.p, pyo.sqrt(m.p - 0.3) * m.x]
    tests = [m.x < 0.5, m.x >= 0.5, m.p == 0.3, m.p < 0.3, m.p <= 0.3]
    terms += [pyo.Expr_if(test, m.x, 2) for test in tests]
    terms += [pyo.Expr_if(m.p > 0.5, m.x * pyo.log(m.p - 0.5), 1)]
    m.y = pyo.Var(range(len(terms)), initialize=0)
    m.law = pyo.Constraint(range(len(terms)), rule=lambda m, k: m.y[k] - terms[k] == 0)
    m.objective = pyo.Objective(expr=(m.x - m.p) ** 2)
    m.scaling_factor = pyo.Suffix()
    template = nl_file.Template(m)
    for m.p.value, m.scaling_factor[m.x], m.scaling_factor[m.law[0]] in [(0.3, 1, 1), (0.8, 5, 0.1)]:
        m.x.value = m.p.value + 0.01
        assert executable.solve(executable.find(), m, common.settings({}), template)[0] == "Solve_Succeeded"
        assert m.x.value == pytest.approx(m.p.value)
        last = 0.8 * np.log(0.3) if m.p.value == 0.8 else 1  # Pyomo would work out both of its branches
        assert [y.value for y in m.y.values()] == pytest.approx([*map(pyo.value, terms[:-1]), last], abs=1e-6)


def test_the_executable_fills_the_duals_of_an_exported_model(real_ipopt):
    m = amle.to_pyomo(cases.decay(intensity=0.01), DATA)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    amle.solvers.solve_pyomo(m)
    assert len(m.dual) == m.nconstraints()
    # Raising a measurement by d raises the objective by -d * error / sd.
    slopes = [-m.error[reading].value / m.variance["y"].value ** 0.5 for reading in m.readings]
    assert [m.dual[m.measurement[reading]] for reading in m.readings] == pytest.approx(slopes, rel=1e-4)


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
