import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

from amle.interop.rows import Rows


def test_values_and_derivatives_are_pyomos():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, i: 0.7 * i - 0.9)
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.x[3].fix()
    shared = m.x[0] * m.x[2]
    expressions = [(i + 2) * m.x[i] ** 3 * pyo.exp(m.p * m.x[j]) for i in range(4) for j in range(4)]
    expressions += [shared * pyo.sin(shared), shared * pyo.cos(shared), m.x[1] + 2, m.p * 2, m.x[2]]
    rows = Rows(expressions)
    weights = np.arange(1.0, len(expressions) + 1)
    given = [[each.value for each in rows.variables], [each.value for each in rows.constants], weights]
    values, jacobian, hessian = (ca.evalf(x).full() for x in rows.at(*(ca.MX(ca.DM(x)) for x in given)))

    def slopes(expression):
        return differentiate(expression, wrt_list=rows.variables, mode="reverse_symbolic")

    def numbers(table):
        return np.array([[pyo.value(cell) for cell in row] for row in table])

    total = sum(weight * expression for weight, expression in zip(weights.tolist(), expressions))
    assert values.ravel() == pytest.approx(numbers([expressions])[0])
    assert jacobian == pytest.approx(numbers(map(slopes, expressions)))
    assert hessian == pytest.approx(np.triu(numbers(map(slopes, slopes(total)))))
