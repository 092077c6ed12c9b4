"""Fits that converge, but must not pass in silence."""

import cases
import numpy as np
import pandas as pd

import amle


def sample(rows):
    return amle.simulate(cases.decay(0.3, 0, 1e-4, 1), np.linspace(0, 10, rows), seed=0)


def warnings(data, model=None):
    return " ".join(amle.fit(model or cases.decay(0.5, 0, None), data).warnings)


def test_a_sound_fit_has_no_warning():
    assert not warnings(sample(40))


def test_a_mistyped_value_is_named_by_its_row():
    data = sample(40)
    data.loc[7, "y"] *= 10
    assert f"row 8: y = {data.loc[7, 'y']:g}" in warnings(data)


def test_few_measurements_are_allowed_for_and_so_are_no_warning():
    assert not warnings(sample(8))


def test_a_header_in_another_unit():
    m = amle.Model()
    m.measure("y", m.disturbance("x", intensity=0.1, unit="kg/m3"), variance=1e-4)
    assert "gives y in g/m3, but the model has it in kg/m3" in warnings(sample(9).rename(columns={"y": "y [g/m3]"}), m)
    assert "gives y" not in warnings(sample(9).rename(columns={"y": "y (kg/m³)"}), m)


def test_an_output_that_is_misnamed_in_one_run():
    m, data = cases.decay(0.5, 0, 1e-4), sample(40).assign(z=lambda table: table["y"])
    m.measure("z", m._parts.states[0].symbol, variance=1e-4)
    assert "no column 'z', so it is not measured there. Is it 'zz'?" in warnings(
        [data, data.rename(columns={"z": "zz"})], m
    )
    assert "no column" not in warnings([data, pd.DataFrame(data[["time", "y"]])], m)
