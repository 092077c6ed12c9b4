import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import amle
from amle.studies import checkpoints

ROOT = Path(__file__).parents[2]
# The mean of 25 measurements with an sd of 0.5. A file named `die` makes one worker exit in mid-run.
SOURCE = """
import contextlib, os, pathlib
import numpy as np
import amle

def design(rng):
    mark = pathlib.Path(__file__).with_name("die")
    with contextlib.suppress(FileNotFoundError):  # only the first worker to get here can remove it
        if os.getpid() != int(mark.read_text()):
            mark.unlink()
            os._exit(1)
    return {"time": np.arange(25.0)}

m = amle.Model("mean")
x = m.state("x", initial=m.parameter("level", 1.0))
m.ode(x, 0, intensity=0)
m.measure("y", x, variance=0.25)
study = amle.Study(m, design, {"level": 2.0})
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    return tmp_path / "mine.py"


@pytest.fixture
def study(file):
    from amle.cli.loading import study

    return study(str(file))


def levels(study, runs=12, **options):
    found = amle.montecarlo(study, runs=runs, method="laplace", **{"jobs": 1, **options}).runs["level"]
    assert found.nunique() == runs  # failed runs would be NaN, and pandas holds those equal
    return found


def test_the_measures_are_those_of_a_sample_mean(study):
    result = amle.montecarlo(study, runs=200, method="laplace", jobs=1)
    row, values = result.table.loc["level"], result.runs["level"]
    assert row["bias"] == pytest.approx(values.mean() - 2) and row["spread"] == pytest.approx(values.std())
    assert row["stderr"] == pytest.approx(0.1, rel=1e-4)
    # The sd of 200 normal values has an sd of 5% of itself, and that error's estimate one of about 14%.
    assert row["spread"] == pytest.approx(0.1, rel=0.2) and 0.0025 < row["spread_mc"] < 0.01
    assert row["coverage"] == ((values - 2).abs() < 0.1959964).mean()
    assert row["bias_mc"] == pytest.approx(values.std() / np.sqrt(200))
    assert [len(result.plot(kind).axes) for kind in ("histograms", "boxes", "scatter")] == [1, 1, 1]


def test_failed_runs_are_kept_with_their_reasons():
    m = amle.Model()
    x = m.state("x", initial=amle.Normal(0.5, 1))
    m.ode(x, 0, intensity=0)
    m.measure("y", amle.log(x), variance=0.01)
    result = amle.montecarlo(m, [0, 1, 2], runs=40, jobs=1, method="laplace")  # 31% of starts are negative
    assert len(result.runs) == 40 > len(result.failures) > 0
    assert result.failures["reason"].str.contains("not finite").all() and "failed: " in result.summary()


def test_local_workers_give_the_same_runs_though_one_dies(study, file):
    expected = levels(study)
    file.with_name("die").write_text(str(os.getpid()))
    pd.testing.assert_series_equal(levels(study, jobs=2), expected, check_exact=True)
    assert not file.with_name("die").exists()


def test_a_cluster_gives_the_same_runs_though_a_worker_dies(study, file):
    from distributed import LocalCluster

    expected = levels(study)
    file.with_name("die").write_text(str(os.getpid()))
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        found = levels(study, scheduler=cluster.scheduler_address)
    pd.testing.assert_series_equal(found, expected, check_exact=True)
    assert not file.with_name("die").exists()


def test_an_unreachable_scheduler_is_a_clear_error(study):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(amle.AmleError, match="Cannot reach a Dask scheduler"):
            levels(study, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_killed_study_resumes_without_redoing_runs(study, file, tmp_path):
    folder = tmp_path / "out"
    command = [
        "-m",
        "amle",
        "montecarlo",
        file,
        "--runs",
        "9999",
        "--method",
        "laplace",
        "--jobs",
        "1",
        "--out",
        folder,
    ]
    with subprocess.Popen([sys.executable, *command], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(folder.glob("runs/*.json"))) < 5:
            time.sleep(0.01)
        process.kill()
    (folder / "runs/.half.tmp").write_text('{"run": 3, "conv')  # as a kill in mid-write leaves
    (folder / "runs/000002.json").write_text('{"run": 2, "conv')  # as only another program could leave
    stamps = {path: path.stat().st_mtime_ns for path in folder.glob("runs/*.json") if path.stem != "000002"}
    runs = len(stamps) + 5
    pd.testing.assert_series_equal(levels(study, runs, out=folder), levels(study, runs), check_exact=True)
    assert len(stamps) >= 4 and stamps == {path: path.stat().st_mtime_ns for path in stamps}


def test_a_full_disk_spoils_nothing(study, tmp_path, monkeypatch):
    levels(study, 3, out=tmp_path / "out")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(amle.AmleError, match="No space left"):
        patch.setattr(os, "fsync", full)
        levels(study, 6, out=tmp_path / "out")
    assert len(list((tmp_path / "out/runs").iterdir())) == 3
    pd.testing.assert_series_equal(levels(study, 6, out=tmp_path / "out"), levels(study, 6))


def test_another_studys_folder_is_refused(study, tmp_path):
    levels(study, 2, out=tmp_path / "out")
    for change in ({"seed": 1}, {"truth": {"level": 3}}, {"design": [0, 1]}):
        with pytest.raises(amle.DataError, match=f"differs in its {next(iter(change))}"):
            levels(study, out=tmp_path / "out", **change)
    study.model.parameter("more", 1.0, fixed=True)
    with pytest.raises(amle.DataError, match="differs in its model"):
        levels(study, out=tmp_path / "out")
    with pytest.raises(amle.DataError, match="neither empty"):
        levels(study, out=tmp_path)


def test_a_study_stored_in_format_1_resumes(study, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/study-1", tmp_path / "out")
    stored = json.loads((folder / "runs/000001.json").read_bytes())
    runs = amle.montecarlo(study, runs=3, method="laplace", jobs=1, out=folder).runs
    assert runs.loc[1, "seconds"] == stored["seconds"] and runs["converged"].all()
    assert runs.loc[1, "level"] == stored["estimates"]["level"]["value"]


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_studies_that_open_one_new_folder_at_once_one_is_refused(study, tmp_path, monkeypatch, has_links):
    """The rival runs from start to end just after the first study has found the folder empty."""
    write = checkpoints.write_atomically

    def after_the_rival(path, text):
        monkeypatch.setattr(checkpoints, "write_atomically", write)
        levels(study, 3, out=tmp_path / "out", seed=1)
        return write(path, text)

    def unsupported(*_):
        raise PermissionError(1, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr(os, "link", unsupported)
    monkeypatch.setattr(checkpoints, "write_atomically", after_the_rival)
    with pytest.raises(amle.DataError, match="differs in its seed"):
        levels(study, 6, out=tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["runs", "study.json"]
    pd.testing.assert_series_equal(levels(study, 6, out=tmp_path / "out", seed=1), levels(study, 6, seed=1))


def test_a_study_keeps_the_kind_of_interval_that_it_began_with(study, tmp_path, monkeypatch):
    from amle.studies import monte_carlo

    asked = []
    usual = monte_carlo.intervals
    monkeypatch.setattr(monte_carlo, "intervals", lambda *given: asked.append(given[-1]) or usual(*given))
    shutil.copytree(ROOT / "tests/stored/study-1", tmp_path / "old")
    for folder, kind in (("old", "wald"), ("new", "calibrated")):
        for runs in (3, 4):
            asked.clear()
            result = amle.montecarlo(study, runs=runs, method="laplace", jobs=1, out=tmp_path / folder)
            assert set(asked) == {kind} and json.loads(result.to_json())["intervals"] == kind
