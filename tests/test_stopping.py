"""Ctrl-C, the time limit, lack of memory and the display of progress. Signals go to this process only."""

import io
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from amle.models import cosine, cstr, growth

import amle
from amle import progress, watch
from amle.cli.main import main
from amle.estimators import methods

pytestmark = pytest.mark.usefixtures("usual_ctrl_c")

METHODS = ["auto", "amle", "laplace", "ekf", "extended-em", "particle-em", "rbf-em"]


@pytest.fixture(params=METHODS)
def fit(request, reactor_data):
    """Fits, by each method in turn, a problem that suits it."""
    method = request.param
    model, data, own = cstr.model(), reactor_data, {}
    if method == "particle-em":
        model, data, own = cosine.model(), amle.simulate(cosine.study(), seed=0), {}
    if method == "rbf-em":
        model, data, own = growth.model(8), amle.simulate(growth.study(200), seed=0), {"particles": 100}
    return lambda **options: amle.fit(model, data, method, **own, **options)


@pytest.fixture
def ticks(monkeypatch):
    """A clock that gains a second each time that it is read, so that a limit always falls at the same place."""
    counter = itertools.count()
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: next(counter)))
    return counter


def seconds_of(work):
    began = time.monotonic()
    work()
    return time.monotonic() - began


def assert_interrupted(work, after):
    """The work is repeated, so the signal finds it running however fast the machine is."""
    timer = threading.Timer(after, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        while timer.is_alive():
            work()
    timer.join()


@pytest.mark.skipif(sys.platform == "win32", reason="a signal from another thread wakes nothing there")
def test_ctrl_c_stops_every_method_at_any_moment(fit):
    expected = fit().estimates
    whole = seconds_of(fit)
    for share in np.linspace(0.05, 0.95, 5):
        assert_interrupted(fit, share * whole)
    assert fit().estimates == expected
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def after_a_lost_interrupt(monkeypatch, call, instead):
    """In the fit of this number, a library swallows Ctrl-C and does `instead`."""
    calls = itertools.count()
    estimate = methods.estimate

    def careless(*arguments):
        if next(calls) == call:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            instead()
        return estimate(*arguments)

    monkeypatch.setattr(methods, "estimate", careless)


def fail_as_numba_does():
    raise SystemError("returned a result with an exception set")


@pytest.mark.parametrize("instead", [lambda: None, fail_as_numba_does])
def test_an_interrupted_study_resumes_to_the_same_runs(monkeypatch, tmp_path, instead):
    def runs(**options):
        return amle.montecarlo(cstr.study(), runs=4, method="amle", jobs=1, **options).runs.drop(columns="seconds")

    undisturbed = runs()
    after_a_lost_interrupt(monkeypatch, 2, instead)
    with pytest.raises(KeyboardInterrupt):
        runs(out=tmp_path)
    assert len(list(tmp_path.glob("runs/*.json"))) == 2
    pd.testing.assert_frame_equal(runs(out=tmp_path), undisturbed, check_exact=True)


def test_a_programs_own_handler_still_decides(monkeypatch, reactor_data):
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append("once"))
    after_a_lost_interrupt(monkeypatch, 0, lambda: None)
    assert amle.fit(cstr.model(), reactor_data).converged and heard == ["once"]


def test_a_fit_runs_in_any_thread(reactor_data):
    fits = []
    thread = threading.Thread(target=lambda: fits.append(amle.fit(cstr.model(), reactor_data, time_limit=1e6)))
    thread.start()
    thread.join()
    assert fits[0].converged


def test_wherever_the_limit_falls_the_fit_says_so(fit, ticks, tmp_path):
    whole = fit(time_limit=1e9)
    looks = next(ticks) - 1
    assert whole.converged and whole.estimates == fit().estimates
    for limit in np.unique(np.linspace(1, looks, 5).astype(int)):
        cut = fit(time_limit=limit)
        assert not cut.converged and cut.findings[0].code == "time_limit"
        assert f"time limit of {limit} s" in cut.summary()
        assert np.isfinite(list(cut.estimates.values())).all() and np.isnan(list(cut.stderr.values())).all()
    # The last limit falls when next to nothing is left to do.
    for name, error in whole.stderr.items():
        if np.isfinite(error) and not name.startswith("x0"):
            assert abs(cut.estimates[name] - whole.estimates[name]) < 2 * error
    cut.save(tmp_path / "cut.json")
    assert amle.load(tmp_path / "cut.json").warnings == cut.warnings


def test_the_limit_ends_the_work_and_not_only_the_verdict(fit, ticks):
    fit(time_limit=1e9)
    assert len(fit(time_limit=1).history) <= 2 < len(fit().history)


def test_the_limit_covers_all_the_starts_and_keeps_the_best(reactor_data, reactor_fit, ticks):
    amle.fit(cstr.model(), reactor_data, "laplace", time_limit=1e9)
    cut = amle.fit(cstr.model(), reactor_data, "laplace", starts=5000, time_limit=next(ticks) + 5)
    assert not cut.converged and cut.findings[0].code == "time_limit"
    assert cut.estimates == pytest.approx(reactor_fit.estimates)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "60", True])
def test_a_wrong_limit_is_refused_at_every_door(reactor_data, limit):
    for door in (amle.fit, amle.compare):
        with pytest.raises(amle.ModelError, match="time_limit must be"):
            door(cstr.model(), reactor_data, time_limit=limit)
    with pytest.raises(amle.ModelError, match="time_limit must be"):
        amle.montecarlo(cstr.study(), time_limit=limit)


@pytest.mark.parametrize(
    "line", ["fit cstr data.csv", "compare cstr data.csv --methods ekf,amle", "montecarlo cstr --runs 2 --jobs 1"]
)
def test_the_command_line_takes_the_limit(line, reactor_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    reactor_data.to_csv("data.csv", index=False)
    assert main([*line.split(), "--time-limit", "1e-9"]) == 3
    assert "time limit of 1e-09 s" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("Error in Function::call: std::bad_alloc")])
def test_running_out_of_memory_is_a_clear_error(error, reactor_data, monkeypatch, tmp_path, capsys):
    def exhausted(*_):
        raise error

    monkeypatch.setattr(methods, "estimate", exhausted)
    with pytest.raises(amle.AmleError, match="not enough memory"):
        amle.fit(cstr.model(), reactor_data)
    assert main(["montecarlo", "cstr", "--runs", "2", "--jobs", "1", "--out", os.fspath(tmp_path)]) == 2
    assert "not enough memory" in capsys.readouterr().err
    assert not list(tmp_path.glob("runs/*"))


class Notebook(io.StringIO):
    """As Jupyter's standard error is: no terminal."""

    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("stream", "redrawing"), [(Notebook, "REDRAW_IN_PLACE"), (io.StringIO, "REDRAW_IN_LOG")])
def test_only_a_long_fit_shows_what_it_is_doing(stream, redrawing, reactor_data, monkeypatch):
    def shown(**options):
        monkeypatch.setattr(sys, "stderr", stream())
        amle.fit(cstr.model(), reactor_data, "laplace", starts=2, **options)
        return sys.stderr.getvalue()

    shown(progress=False)  # compiles, which has a notice of its own
    monkeypatch.setattr(progress, redrawing, 0)
    monkeypatch.setattr(progress, "QUICK", 1e6)
    assert shown() == ""
    assert "Fitting" in shown(progress=True)
    monkeypatch.setattr(progress, "QUICK", 0)
    assert shown(progress=False) == ""
    text = shown()
    assert "start 1 of 2, finding a first path" in text and "start 2 of 2" in text and "loglik -229.5" in text


def test_an_interrupt_while_a_kernel_is_handed_its_random_generator_does_not_crash_python():
    script = """
import ctypes, signal, sys
import numba, numpy as np
from amle import interrupts

signal.signal(signal.SIGINT, signal.default_int_handler)
draw = numba.njit(lambda rng: rng.random())
rng = np.random.default_rng(0)
draw(rng)

def interrupt(frame, event, argument):
    if event == "call" and frame.f_code is ctypes.cast.__code__:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

try:
    with interrupts.honoured():
        sys.setprofile(interrupt)
        draw(rng)
except KeyboardInterrupt:
    print("interrupted")
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stdout.strip()) == (0, "interrupted")
