"""Saving keeps a file's protection, and loading finds damage."""

import copy
import json
import os
import random
import stat

import numpy as np
import pytest

import amle

posix = pytest.mark.skipif(os.name != "posix", reason="the modes are those of POSIX")
JUNK = [None, "text", -1, 2.5, True, [], {}, [[1.0]], {"a": 1}, 10**400]


@pytest.fixture(scope="module")
def fit():
    m = amle.Model("tank", time_unit="min")
    x = m.state("x", unit="m")
    m.ode(x, m.input("u") - m.parameter("k", 0.5, lower=0) * x + 0 * m.parameter("idle", 1.0), intensity=0.01)
    m.measure("y", x)
    plan = {"time": np.arange(12.0), "u": np.arange(12) // 4}
    runs = [amle.simulate(m, plan, {"R[y]": 0.04, "x0[x]": 3}, seed=seed) for seed in (0, 1)]
    return amle.fit(m, runs, "laplace")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_saving_keeps_the_permissions(fit, path, mode, monkeypatch):
    path.write_text("earlier")
    path.chmod(mode)
    os.utime(path, (0, 0))
    while_writing = []
    monkeypatch.setattr(os, "fsync", lambda draft: while_writing.append(stat.S_IMODE(os.fstat(draft).st_mode)))
    fit.save(path)
    assert while_writing == [mode] == [stat.S_IMODE(path.stat().st_mode)]
    assert path.stat().st_mtime > 0 and amle.load(path).estimates == fit.estimates


@posix
def test_a_new_file_has_the_usual_permissions(path):
    (plain := path.with_name("plain")).touch()
    assert path.stat().st_mode == plain.stat().st_mode


def test_a_read_only_file_is_not_replaced(fit, path):
    path.write_text("earlier")
    path.chmod(0o444)
    with pytest.raises(amle.AmleError, match=r"fit\.json: the file is read-only"):
        fit.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


@posix
def test_only_a_file_is_replaced(fit, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(amle.AmleError, match="not a file"):
        fit.save(tmp_path / "pipe.csv")
    assert (tmp_path / "pipe.csv").is_fifo()


@pytest.mark.parametrize("has_checksum", [True, False])
@pytest.mark.parametrize(("edit", "message"), [
    (lambda stored: stored["fit"]["data"][0]["columns"]["y"].__setitem__(3, 9.0), "checksum"),
    (lambda stored: stored.update(warnings=None), "damaged"),
    (lambda stored: stored["fit"].update(states=[]), "damaged"),
    (lambda stored: stored["fit"]["values"].update(k=7.0), "damaged"),
])  # fmt: skip
def test_an_edited_file_is_refused_by_name(path, edit, message, has_checksum):
    stored = json.loads(path.read_bytes())
    edit(stored)
    if not has_checksum:
        del stored["fit_sha256"]
    path.write_text(json.dumps(stored))
    with pytest.raises(amle.DataError, match=rf"fit\.json is .*{message}"):
        amle.load(path)


def test_json_that_is_laid_out_anew_is_not_damaged(fit, path):
    stored = json.loads(path.read_bytes(), parse_float=lambda x: int(float(x)) if float(x) % 1 == 0 else float(x))
    path.write_text(json.dumps({**stored, "project": "A7"}, indent=4, sort_keys=True), newline="\r\n")
    assert amle.load(path).estimates == fit.estimates


def damaged(whole, rng):
    """A copy in which one entry, at any depth, is lost, doubled or replaced."""
    stored = copy.deepcopy(whole)
    holder, key = stored, "fit" if rng.random() < 0.8 else rng.choice(list(stored))
    while isinstance(holder[key], dict | list) and holder[key] and (holder is stored or rng.random() < 0.8):
        holder = holder[key]
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
    action = rng.random()
    if action < 0.25:
        del holder[key]
    elif action < 0.35 and isinstance(holder, list):
        holder.append(holder[key])
    else:
        holder[key] = rng.choice(JUNK)
    return stored


def uses(fit):
    tables = (fit.intervals(), fit.states(), fit.covariance, fit.history, fit.residuals())
    return [fit.summary(), str(fit.model), *(table.to_csv(float_format="%.3g") for table in tables)]


@pytest.mark.parametrize("has_checksum", [True, False])
def test_damage_gives_no_raw_error_and_no_other_result(fit, path, has_checksum):
    whole = json.loads(path.read_bytes())
    expected = uses(amle.load(path))
    if not has_checksum:
        del whole["fit_sha256"]
    rng = random.Random(0)
    refused = 0
    for _ in range(300):
        stored = damaged(whole, rng)
        path.write_text(json.dumps(stored))
        try:
            loaded = amle.load(path)
        except amle.DataError as error:
            assert "fit.json" in str(error)
            refused += 1
            continue
        assert loaded.estimates == fit.estimates
        loaded.save(path.with_name("again.json"))
        found = uses(loaded)
        if has_checksum and stored.get("reason") == whole["reason"]:
            assert found == expected
    assert refused > 150
