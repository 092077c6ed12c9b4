import cases
import numpy as np
import pytest
from amle.models import cstr

import amle


def test_every_method_on_the_reactor(shared):
    result = amle.compare(cstr.model(), shared / "cstr.csv")
    table, best = result.table, result.fits["laplace"]
    ran = table[table["status"] == "converged"]
    assert list(ran.index) == ["amle", "laplace", "ekf", "extended-em", "particle-em"]
    assert table.loc["rbf-em", "status"] == "does not apply" and "Learned" in table.loc["rbf-em", "note"]
    for name in cases.CSTR:
        assert ((ran[name] - best.estimates[name]).abs() < best.stderr[name]).all()
        np.testing.assert_allclose(ran[f"{name}_stderr"], best.stderr[name], rtol=0.3, equal_nan=False)
    assert ran["laplace_loglik"].notna().all()
    assert ran["laplace_loglik"].idxmax() == "laplace" and ran["laplace_loglik"].max() == pytest.approx(best.loglik)
    assert len(result.plot().axes) == 9 and max(map(len, result.summary().splitlines())) <= 80


def test_a_sweep_shows_the_false_root_at_infinity(shared):
    result = amle.sweep(cases.nile(None, 15098.5), shared / "nile.csv", {"Q[level]": [100, 1469.19, 1e4, 1e8]})
    assert result.table["miss[volume]"].iloc[0] > 0
    np.testing.assert_allclose(result.table["miss[volume]"][1:], [0, -0.18, -0.0003], rtol=0.1, atol=1e-5)
    assert result.table["loglik"].max() == pytest.approx(-632.5456, abs=1e-3)
    assert len(result.plot().axes) == 2
