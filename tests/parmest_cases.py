"""The experiments that ship with Pyomo, on data simulated here, since its packages hold no data files."""

from functools import partial

import numpy as np
import pandas as pd
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.contrib.parmest.examples.reaction_kinetics.simple_reaction_parmest_example import (
    SimpleReactionExperimentK2Variable,
)
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment
from scipy.integrate import solve_ivp


def rooney_biegler():
    hours = np.array([1.0, 2, 3, 4, 5, 7])
    demand = 19 * (1 - np.exp(-0.53 * hours)) + np.random.default_rng(0).normal(0, 1, len(hours))
    return [RooneyBieglerExperiment({"hour": hour, "y": y}, measure_error=1.0) for hour, y in zip(hours, demand)]


def reaction_kinetics():
    noise = np.random.default_rng(0)
    settings = [(step * i, T) for step, T in ((0.1, 100), (0.05, 200), (0.02, 300)) for i in range(1, 6)]
    rows = [{"x1": t, "x2": T, "y": np.exp(-810 * t * np.exp(-960 / T)) + noise.normal(0, 0.03)} for t, T in settings]
    return [SimpleReactionExperimentK2Variable(row) for row in rows]


def reactor_table():
    """The steady van de Vusse reactor."""
    k1, k2, k3, feed = 0.8, 1.7, 1.8e-4, 1e4
    sv = 1 + 0.05 * np.arange(19)
    ca = (np.sqrt((sv + k1) ** 2 + 8 * k3 * sv * feed) - sv - k1) / (4 * k3)
    cb = k1 * ca / (sv + k2)
    outlet = pd.DataFrame({"ca": ca, "cb": cb, "cc": k2 * cb / sv, "cd": k3 * ca**2 / sv})
    return (outlet + np.random.default_rng(0).normal(0, 30, outlet.shape)).assign(sv=sv, caf=feed)


def reactor_design():
    table = reactor_table()
    return [ReactorDesignExperiment(table, row) for row in table.index]


SEMIBATCH_TIMES = np.arange(21) * 1080.0


def semibatch_path(run, k1=15, k2=85):
    """Ca, Cb, Cc and Tr at the samples, by SciPy."""

    def rates(_, x, feed, coolant):
        A, B, _, V, T = x
        first = k1 * np.exp(-30000 / (8.314 * T)) * A
        second = k2 * np.exp(-40000 / (8.314 * T)) * B
        heat = feed * 50 * 3.9 / V * (300 - T) + 40000 * first + 50000 * second + 6.1 * (coolant - T)
        return [feed / V - first, first - second, second, feed * 0.05, heat / 3900]

    times = SEMIBATCH_TIMES
    switch = times[10] - 1080 / 16  # the Radau point at half time has the new settings, and that weight
    x = [run["Ca0"], run["Cb0"], run["Cc0"], 1, 300]
    path = [x]
    for half, span in enumerate([(0, switch), (switch, times[-1])], 1):
        settings = run[f"Fa{half}"], run[f"Tc{half}"]
        solved = solve_ivp(rates, span, x, args=settings, rtol=1e-8, atol=1e-10, dense_output=True)
        path += [solved.sol(time) for time in times if span[0] < time <= span[1]]
        x = solved.y[:, -1]
    return np.array(path)[:, [0, 1, 2, 4]]


def semibatch(count=10):
    """Each run has its own start, and its own feed and coolant for each half. They are sampled every 18 minutes."""
    random = np.random.default_rng(0)
    experiments = []
    for run in range(1, count + 1):
        start = random.uniform([1, 0.5, 0.5], [4, 1.5, 1.5])
        feeds = random.uniform(0, 5e-4, 2)
        coolants = random.uniform(295, 330, 2)
        names = ["Ca0", "Cb0", "Cc0", "Fa1", "Fa2", "Tc1", "Tc2"]
        data = dict(zip(names, np.concatenate([start, feeds, coolants]).tolist()), experiment=run)
        measured = semibatch_path(data) + random.normal(0, 0.2, (len(SEMIBATCH_TIMES), 4))
        for name, column in zip(["Ca_meas", "Cb_meas", "Cc_meas", "Tr_meas"], measured.T.tolist()):
            data[name] = dict(zip(map(str, SEMIBATCH_TIMES.tolist()), column))
        experiments.append(SemiBatchExperiment(data))
    return experiments


def doe_reactor(temperatures=(500, 300, 400, 450), nfe=8):
    """A planned batch, whose temperature is set anew at each sample."""
    data = {
        "CA0": 5.0,
        "CB0": 0.0,
        "CA_bounds": [1.0, 5.0],
        "T_bounds": [300, 700],
        "t_range": [0, 1],
        "control_points": dict(zip(np.linspace(0, 1, len(temperatures) + 1).tolist(), [*temperatures, 300])),
        "A1": 85.0,
        "A2": 370.0,
        "E1": 8.0,
        "E2": 15.0,
    }
    return ReactorExperiment(data, nfe=nfe, ncp=3)


def for_parmest(experiments):
    """Experiments on which parmest takes "SSE". It refuses that beside an objective of the model's own."""
    for experiment in experiments:
        if isinstance(experiment, SemiBatchExperiment):
            experiment.finalize_model = partial(_delete_objective, experiment)
    return experiments


def _delete_objective(experiment):
    for name in ("Total_Cost_Objective", "FirstStageCost", "SecondStageCost"):
        experiment.model.del_component(name)


WITH_DATA = [rooney_biegler, reaction_kinetics, reactor_design, semibatch]
