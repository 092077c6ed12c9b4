"""What every back end must do."""

from functools import cache
from unittest.mock import patch

import cases
import implicit_cases
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import amle
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.splines.mesh import knot_states
from amle.splines.start import begin
from amle.symbolic.model import system_of

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")

AGREEMENT = 0.01  # standard errors
TIMES = np.linspace(0, 4, 17)


def noise(seed, sd=0.05):
    return sd * np.random.default_rng(seed).standard_normal(len(TIMES))


def falling(seed=0, rate=0.5, **more):
    return {"time": TIMES, "y": 2 / (1 + 2 * rate * TIMES) + noise(seed), **more}


def second_order(initial=None, intensity=1e-3, tails=None, **options):
    m = amle.Model()
    x = m.state("x", initial=initial(m) if callable(initial) else initial)
    m.ode(x, -m.parameter("k", 0.3, **options) * x**2, intensity=intensity)
    m.measure("y", x, variance=0.05**2, noise=tails)
    return m


def discrete(**bounds):
    m = amle.Model(dt=0.25)
    x = m.state("x", **bounds)
    m.step(x, x / (1 + 0.25 * m.parameter("k", 0.3) * x), variance=1e-3)
    m.measure("y", x, variance=0.05**2)
    return m


def guarded():
    """Each term has a NaN or an infinite slope where the model does not use it."""
    m = amle.Model()
    x, u, k, b = (m.state("x"), m.input("u"), m.parameter("k", 0.3), m.parameter("b", 1.0, prior=amle.Normal(1, 0.1)))
    weir = amle.sqrt(amle.fmax(x - 3, 0)) + amle.where(x > 4, k * amle.log(x - 4), 0)
    m.ode(x, -k * x**2 + 0.1 * u**b - weir + amle.where(u > 0, 0.01 * x / u, 0), intensity=1e-3)
    m.measure("y", x, variance=0.05**2)
    return m


def exact_measurements():
    m = amle.Model()
    x = m.state("x")
    m.ode(x, -m.parameter("k", 0.3) * x**2)
    m.measure("y", x, variance=0)
    return m


SPIKED = {"time": TIMES, "y": falling()["y"] + (TIMES == 2)}
REPLICATED = {"time": np.tile(TIMES, 2), "y": np.append(falling()["y"], falling(1)["y"])}
FEATURES = {
    "exact equation": (second_order(2, 0), falling(), {}),
    "unknown intensity": (second_order(intensity=None), falling(rate=0.5 + 0.1 * np.sin(2 * TIMES)), {}),
    "prior": (second_order(prior=amle.Normal(0.3, 0.02)), falling(), {}),
    "uncertain start": (second_order(amle.Normal(1.8, 0.03)), falling(), {}),
    "tied start": (second_order(lambda m: 2 * m.parameter("c", 0.8) ** 2), falling(), {}),
    "held start": (second_order(), falling(), {"fix": {"x0[x]": 1.9}}),
    "no free parameter": (second_order(), falling(), {"fix": {"k": 0.45}}),
    "bounded parameter": (second_order(upper=0.4), falling(), {}),
    "bounded state": (discrete(lower=0.5), falling(), {}),
    "bounded start": (discrete(initial=amle.Unknown(upper=1.9)), falling(), {}),
    "student-t": (second_order(tails=amle.StudentT(3)), SPIKED, {}),
    "experiments": (second_order(per_experiment=True), [falling(), falling(1, 0.8)], {}),
    "one instant": (second_order(2), [falling(), {"time": [0.0], "y": [2.02]}], {}),
    "replicates": (second_order(), REPLICATED, {}),
    "smooth knots": (second_order(), falling(), {"knots": 6}),
    "discrete": (discrete(), falling(), {}),
    "discretised": (second_order().discretize(0.25), falling(), {}),
    "guards": (guarded(), falling(u=2.0 * (TIMES > 2)), {}),
    "laplace": (second_order(amle.Normal(1.8, 0.03)), falling(), {"method": "laplace"}),
    "laplace at a bound": (discrete(lower=0.5), falling(), {"method": "laplace"}),
    "exact measurements": (exact_measurements(), falling(), {"method": "laplace"}),
}


def reference_case(folder, name):
    refinery = np.genfromtxt(folder / "refinery.csv", delimiter=",", names=True)
    halves = [{column: part[column] for column in part.dtype.names} for part in np.array_split(refinery, 2)]
    return {
        "cstr": (cases.reactor(), folder / "cstr.csv"),
        "refinery": (cases.refinery(0.003), folder / "refinery.csv"),
        "pinene": (cases.pinene(), amle.read(folder / "pinene.csv", start=0)),
        "active bound": (cases.refinery(0.003, upper=0.0225), folder / "refinery.csv"),
        "two experiments": (cases.refinery(0.003), halves),
    }[name]


def fit_by(solver, model, data, method="amle", **options):
    """Back ends would agree all too well if the choice were ignored, so this makes sure that it was not."""
    backend = amle.solvers.module_of(solver).Backend
    with patch.object(backend, "solve", autospec=True, side_effect=backend.solve) as spy:
        fit = amle.fit(model, data, method, solver=solver, **options)
    assert spy.called or (method, solver) == ("laplace", "gauss-newton")  # laplace takes those steps itself
    return fit


def other_than(solver):
    return "ipopt" if solver == "gauss-newton" else "gauss-newton"


@cache
def reference_fit(folder, name, method, solver):
    return fit_by(solver, *reference_case(folder, name), method)


@cache
def feature_fit(name, solver):
    model, data, options = FEATURES[name]
    return fit_by(solver, model, data, **options)


def assert_agree(found, expected):
    assert found.converged and expected.converged, found.warnings
    excused = {name for finding in expected.findings for name in finding.names}
    excused |= {name for name, note in expected.intervals()["note"].items() if "one-sided" in note}
    assert all(np.isfinite(error) or name in excused for name, error in expected.stderr.items())
    for name, value in expected.estimates.items():
        error = expected.stderr[name]
        allowed = AGREEMENT * error if error > 0 else 1e-6 * abs(value)
        assert found.estimates[name] == pytest.approx(value, abs=allowed), name
        assert found.stderr[name] == pytest.approx(error, rel=AGREEMENT, nan_ok=True), name


@pytest.mark.parametrize("method", ["amle", "laplace"])
@pytest.mark.parametrize("name", ["cstr", "refinery", "pinene", "active bound", "two experiments"])
def test_agreement_on_the_reference_data(shared, solver, name, method):
    found = reference_fit(shared, name, method, solver)
    assert_agree(found, reference_fit(shared, name, method, other_than(solver)))
    # The independent Laplace answer lets the flat initial states pull on the parameters, by 0.014 standard error.
    if name == "cstr" and method == "amle":
        for parameter, value, error in zip(cases.CSTR, *cases.CSTR_ANSWERS[method][:2]):
            assert found.estimates[parameter] == pytest.approx(value, abs=AGREEMENT * error)
    if name == "active bound":
        assert found.estimates["b"] == 0.0225


@pytest.mark.parametrize("name", FEATURES)
def test_agreement_on_each_feature(solver, name):
    assert_agree(feature_fit(name, solver), feature_fit(name, other_than(solver)))


@pytest.mark.parametrize("name", ["no free parameter", "bounded parameter", "smooth knots", "experiments", "guards"])
def test_the_executable_agrees_where_its_file_differs(real_ipopt, name):
    model, data, options = FEATURES[name]
    assert_agree(fit_by("pyomo", model, data, **options), feature_fit(name, "gauss-newton"))


def first_point(model, data):
    system = system_of(model)
    return begin(Problem(system, read_tables(system, data))).point


def solve(name, splines, limit=None, **options):
    with np.errstate(all="ignore"):
        return amle.solvers.load(name, options).solve(splines, splines.problem.indices("parameter"), limit)


def test_a_bounded_random_walk_against_bounded_least_squares(route):
    m, y = amle.Model(dt=0.25), falling()["y"]
    x = m.state("x", lower=0.6)
    m.step(x, x + m.parameter("drift", 0.0), variance=0.1**2)
    m.measure("y", x, variance=0.05**2)
    solved, count = solve(route, first_point(m, falling())), len(y)
    steps = np.hstack([np.diff(np.eye(count), axis=0), -np.ones((count - 1, 1))]) / 0.1
    matrix, target = np.vstack([np.eye(count, count + 1) / 0.05, steps]), np.append(y / 0.05, 0 * y[1:])
    exact = lsq_linear(matrix, target, ([0.6] * count + [-np.inf], np.inf), "bvls").x
    assert not solved.failure
    assert np.append(knot_states(solved.paths[0]), solved.values) == pytest.approx(exact, abs=5e-5)


def test_an_infeasible_problem_is_a_sentence(route):
    m = amle.Model()
    x = m.state("x", initial=2, lower=1)
    m.ode(x, -m.parameter("k", 1.5, lower=1, upper=2), intensity=0)
    m.measure("y", x, variance=0.01)
    fit = amle.fit(m, falling(), "amle", solver=route)
    assert not fit.converged
    assert "is infeasible" in fit.warnings[0] and "Widen the bounds" in fit.warnings[0]


def test_an_iteration_limit_is_a_sentence(route):
    model = second_order(2, 0)
    assert "limit of 1 iterations. Raise max_iterations" in solve(route, first_point(model, falling()), 1).failure.text
    fit = amle.fit(model, falling(), "amle", solver=route, solver_options={"max_iter": 0, "tol": 1e-20})
    assert not fit.converged
    assert "limit of 0 iterations. Raise max_iter in solver_options" in fit.warnings[0]


def test_a_nan_is_a_sentence(route):
    m = amle.Model()
    x = m.state("x")
    m.ode(x, -m.parameter("k", 0.3) * x * amle.log(x), intensity=1e-3)
    m.measure("y", x, variance=0.01)
    start = first_point(m, falling())
    failure = solve(route, start.changed(paths=[start.paths[0] - 1])).failure.text
    assert "NaN" in failure and "guard logarithms" in failure


def test_a_fit_that_runs_into_a_nan_says_so(solver):
    """The data ask for a negative state, and the model has its logarithm."""
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.1), intensity=0)
    m.measure("y", amle.exp(amle.log(x) / 2), variance=0.01)
    fit = amle.fit(m, {"time": TIMES, "y": 1 - TIMES}, "amle", solver=solver, max_iterations=40)
    assert not fit.converged
    assert "NaN" in fit.warnings[0] and "guard logarithms" in fit.warnings[0]


@pytest.mark.parametrize(("name", "value"), [("tolerance", 1e-8), ("tol", -0.5), ("linear_solver", "nonesuch")])
def test_an_option_that_ipopt_refuses_is_named(route, name, value):
    with pytest.raises(amle.ModelError, match=f"IPOPT refused {name}={value!r} in"):
        amle.solvers.load(route, {"max_cpu_time": 60, name: value})


@pytest.mark.parametrize(
    ("name", "value"), [("max_iter", 2.5), ("print_level", 13), ("tol", None), ("tol", np.nan), ("a b", 1)]
)
def test_a_malformed_option_is_named(solver, name, value):
    with pytest.raises(amle.ModelError, match=repr(name)):
        amle.fit(second_order(), falling(), solver=solver, solver_options={name: value})


@pytest.mark.filterwarnings("error::amle.FitWarning")
def test_options_reach_ipopt(route, capfd):
    start = first_point(second_order(2, 0), falling())
    options = {"linear_solver": "mumps", "tol": np.float64(1e-9), "max_cpu_time": 60, "max_iter": 1e2}
    if route == "gauss-newton":
        with pytest.warns(amle.FitWarning, match="does not use linear_solver, tol, max_cpu_time from"):
            solve(route, start, **options)
        return
    tight = solve(route, start, **options)
    assert not tight.failure and capfd.readouterr().out == ""
    slack = dict.fromkeys(["tol", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"], 10)
    assert solve(route, start, print_level=5, **slack).iterations < tight.iterations
    assert "Number of Iterations" in capfd.readouterr().out


def test_a_second_solve_starts_warm_and_sees_new_variances(solver):
    start, backend = (first_point(second_order(intensity=amle.Unknown(1e-3)), falling()), amle.solvers.load(solver))
    free = start.problem.indices("parameter")
    first = backend.solve(start, free)
    assert backend.solve(first.changed(), free).iterations <= 1 < first.iterations
    moved = first.changed(values=first.values * [1, 30])
    assert backend.solve(moved, free).values == pytest.approx(solve("ipopt", moved).values, rel=1e-6)


@pytest.mark.parametrize("intensity", [0.0, 5e-3])
def test_an_implicit_model_equals_its_twin(route, intensity):
    data = amle.simulate(implicit_cases.dimer(False, intensity), implicit_cases.FEED, seed=0)
    fit = amle.fit(implicit_cases.dimer(True, intensity), data, "amle", solver=route, guess={"k": 0.5})
    twin = amle.fit(implicit_cases.dimer(False, intensity), data, "amle", solver="gauss-newton")
    assert fit.converged and fit.loglik == pytest.approx(twin.loglik, abs=1e-4)
    assert fit.estimates == pytest.approx(twin.estimates, rel=1e-4)
    assert fit.stderr == pytest.approx(twin.stderr, rel=1e-3)
