"""From a reactor written in Pyomo.DAE to exported intervals.

The reactor is the cooled stirred tank of Varziri, McAuley and McLellan (2008). The data are simulated at
their parameters, and the fit starts from half of those.
"""

import pyomo.environ as pyo
from amle.models import cstr
from pyomo.dae import ContinuousSet, DerivativeVar

import amle

m = pyo.ConcreteModel("reactor")
m.t = ContinuousSet(bounds=(0, 64))
m.F, m.CA0, m.T0, m.Tcin, m.Fc = (pyo.Var(m.t) for _ in range(5))
m.a = pyo.Var(initialize=0.839, bounds=(0, None))
m.b = pyo.Var(initialize=0.25)
m.ER = pyo.Var(initialize=4.165, bounds=(0, None))
m.kref = pyo.Var(initialize=0.2305, bounds=(0, None))
m.CA, m.T, m.rate, m.UA = (pyo.Var(m.t) for _ in range(4))
m.dCA, m.dT = DerivativeVar(m.CA), DerivativeVar(m.T)


@m.Constraint(m.t)
def rate_law(m, t):
    return m.rate[t] == m.kref * pyo.exp(-1000 * m.ER * (1 / m.T[t] - 1 / 350)) * m.CA[t]


@m.Constraint(m.t)
def heat_transfer(m, t):
    return m.UA[t] == m.a * m.Fc[t] ** m.b


@m.Constraint(m.t)
def mass_balance(m, t):
    return m.dCA[t] == m.F[t] * (m.CA0[t] - m.CA[t]) - m.rate[t]


@m.Constraint(m.t)
def energy_balance(m, t):
    cooling = m.UA[t] * m.Fc[t] / (m.Fc[t] + m.UA[t] / 2) * (m.T[t] - m.Tcin[t])
    return m.dT[t] == m.F[t] * (m.T0[t] - m.T[t]) - cooling + 130 * m.rate[t]


model = amle.from_pyomo(
    m,
    parameters=[m.a, m.b, m.ER, m.kref],
    inputs=[m.F, m.CA0, m.T0, m.Tcin, m.Fc],
    measured={"CA": m.CA, "T": m.T},
    variance={"CA": 4e-4, "T": 0.64},
)
data = amle.simulate(model, cstr.design(), cstr.TRUTH, seed=1)

fit = amle.fit(model, data)
print(fit.summary())
fit.save("intervals.csv")
