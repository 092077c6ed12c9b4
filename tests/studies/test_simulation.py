import cases
import numpy as np
import pandas as pd
import pytest
from amle.models import cstr
from scipy.integrate import solve_ivp

import amle


def test_a_stiff_model_is_integrated_accurately():
    def rates(_, y):
        slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return slow, -slow - fast, fast

    times = np.append(0, np.geomspace(1e-3, 1e5, 20))
    expected = solve_ivp(rates, (0, times[-1]), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y.T
    found = amle.simulate(cases.robertson(1), times, states=True)[["A_true", "B_true", "C_true"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("rate", "rows"), [(0.5, 12000), (200.0, 6500)])
def test_disturbances_have_the_right_variance_and_memory(rate, rows):
    """Each tolerance is at least four sds of its statistic."""
    data = amle.simulate(cases.decay(rate, 2 * rate, 0.25, 0), np.arange(float(rows)), seed=0, states=True)
    assert data["x_true"].var() == pytest.approx(1, abs=0.1)
    assert data["x_true"].autocorr() == pytest.approx(np.exp(-rate), abs=0.05)
    assert (data["y"] - data["x_true"]).var() == pytest.approx(0.25, rel=0.07)


def test_holds_and_a_start_before_the_first_row():
    m = amle.Model()
    for hold in ("previous", "linear"):
        x = m.state(f"x_{hold}", initial=0)
        m.ode(x, m.input(hold, hold=hold), intensity=0)
        m.measure(f"y_{hold}", x, variance=0)
    design = amle.Experiment({"time": [1, 2, 3], "previous": [1, None, 5], "linear": [1, None, 5]}, start=0)
    data = amle.simulate(m, design)
    assert data["time"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(data[["y_previous", "y_linear"]][1:], [[1, 1], [2, 3], [3, 7]])


def test_the_built_in_study_has_the_design_of_the_reference(shared, reactor_data):
    reference = pd.read_csv(shared / "cstr.csv")
    pd.testing.assert_frame_equal(reactor_data.isna(), reference.isna())
    np.testing.assert_allclose(reactor_data.iloc[:, :6], reference.iloc[:, :6])
    pd.testing.assert_frame_equal(reactor_data, amle.simulate(cstr.study(), seed=1))


def test_what_cannot_be_simulated_is_named():
    with pytest.raises(amle.ModelError, match=r"needs a value for Q\[x\]"):
        amle.simulate(cases.decay(initial=0), [0, 1])
    m = amle.Model()
    x = m.state("x", initial=1)
    m.ode(x, x**2, intensity=0)
    with pytest.raises(amle.ModelError, match="infinite between times 0.5 and 2"):
        amle.simulate(m, [0, 0.5, 2])
