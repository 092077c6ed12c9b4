"""A fit's findings keep their codes wherever they go."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import amle
from amle.findings import Caution, Status


@pytest.fixture(scope="module")
def confounded():
    """Only the product of a and b acts."""
    m = amle.Model("confounded")
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("a", 0.5) * m.parameter("b", 1.0) * x, intensity=0)
    m.measure("y", x, variance=1e-4)
    return m


@pytest.fixture(scope="module")
def fit(confounded):
    return amle.fit(confounded, amle.simulate(confounded, np.arange(10.0), seed=0), "laplace")


def reloaded(fit, folder, change=lambda stored: None):
    path = folder / "fit.json"
    fit.save(path)
    stored = json.loads(path.read_bytes())
    change(stored)
    path.write_text(json.dumps(stored))
    return amle.load(path)


def test_a_finding_has_a_code_names_and_its_sentence(fit):
    assert ("not_identifiable", ("a", "b")) in [(found.code, found.names) for found in fit.findings]
    assert fit.warnings == [found.text for found in fit.findings]
    assert {type(sentence) for sentence in fit.warnings} == {str}


def test_a_failure_is_the_first_finding(reactor_fit, reactor_data):
    stopped = amle.fit(reactor_fit.model, reactor_data, "laplace", max_iterations=1)
    assert stopped.findings[0].code == "iteration_limit"
    assert pickle.loads(pickle.dumps(stopped)).findings[0].code is Status.ITERATION_LIMIT


def test_a_warning_points_at_the_users_line(fit, confounded):
    with pytest.warns(amle.FitWarning) as caught:
        amle.fit(confounded, amle.simulate(confounded, np.arange(10.0), seed=0), "laplace")
        fit.filter({"time": [0, 1]})
    assert [str(warning.message) for warning in caught][:-1] == fit.warnings
    assert {warning.filename for warning in caught} == {__file__}


def test_findings_survive_saving_and_pickling(fit, tmp_path):
    assert reloaded(fit, tmp_path).findings == pickle.loads(pickle.dumps(fit)).findings == fit.findings != []
    stored = json.loads((tmp_path / "fit.json").read_bytes())
    assert stored["format"] == 2 and [entry["text"] for entry in stored["findings"]] == stored["warnings"]
    assert ["not_identifiable", ["a", "b"]] in [[entry["code"], entry["names"]] for entry in stored["findings"]]


def test_a_file_without_codes_is_not_classified_by_its_text(fit, tmp_path):
    older = reloaded(fit, tmp_path, lambda stored: stored.pop("findings"))
    assert older.warnings == fit.warnings
    assert {(found.code, found.names) for found in older.findings} == {("uncoded", ())}


def test_a_code_from_a_later_release_is_kept(fit, tmp_path):
    later = reloaded(fit, tmp_path, lambda stored: stored["findings"][0].update(code="from_the_future", more=1))
    assert reloaded(later, tmp_path).findings[0].code == "from_the_future"
    assert later.summary() == fit.summary()


def test_a_studys_runs_store_their_findings(confounded, tmp_path):
    amle.montecarlo(confounded, np.arange(10.0), runs=1, method="laplace", jobs=1, out=tmp_path / "out")
    record = json.loads((tmp_path / "out/runs/000000.json").read_bytes())
    assert "not_identifiable" in [entry["code"] for entry in record["findings"]]
    assert [entry["text"] for entry in record["findings"]] == record["warnings"]


def test_the_manual_explains_every_code():
    page = (Path(__file__).parents[2] / "docs/convergence.md").read_text(encoding="utf-8")
    assert [code for code in (*Status, *Caution) if f"`{code}`" not in page] == []
