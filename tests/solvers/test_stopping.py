"""Stopping each back end in the middle of a solve. Signals go to this process only."""

import itertools
import os
import signal
import time

import numpy as np
import pytest
from amle.models import cstr

import amle
from amle import solvers, watch
from amle.findings import Status
from amle.fitting import bind
from amle.splines.nlp import InnerNLP
from amle.splines.start import begin

pytestmark = pytest.mark.usefixtures("usual_ctrl_c")


@pytest.fixture
def solve(solver):
    """From a rough path, which takes several iterations. The back end is already built for this mesh."""
    problem = bind(cstr.model(), amle.simulate(cstr.study(), seed=1).iloc[:80], cstr.TRUTH, None)
    backend = solvers.load(solver)
    with np.errstate(all="ignore"):
        point = begin(problem).point
        solved = backend.solve(point, problem.indices("parameter"))
        assert solved.status is Status.SOLVED and solved.iterations > 3
        yield lambda: backend.solve(point, problem.indices("parameter"))


def at_the_third_look(action):
    """A display that acts while the solver is iterating."""
    looks = itertools.count(1)
    return lambda activity: action() if next(looks) == 3 else None


def test_ctrl_c_comes_out_of_a_solve_and_spoils_nothing(solve, capfd):
    interrupting = at_the_third_look(lambda: signal.raise_signal(signal.SIGINT))
    with watch.watching(None, interrupting), pytest.raises(KeyboardInterrupt):
        solve()
    assert capfd.readouterr() == ("", "")
    assert solve().status is Status.SOLVED


def test_a_solve_stops_when_the_time_is_up(solve):
    with watch.watching(60, at_the_third_look(lambda: setattr(clock, "deadline", -np.inf))) as clock:
        stopped = solve()
    assert stopped.status is Status.TIME_LIMIT and 0 < stopped.iterations <= 3


@pytest.mark.parametrize("function", ["objective", "jacobian", "hessian"])
@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"], indirect=True)
def test_an_error_inside_ipopt_is_not_taken_for_a_failed_solve(solve, monkeypatch, function):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(InnerNLP, function, exhausted)
    with pytest.raises(MemoryError):
        solve()


def test_an_executable_that_hangs_is_ended(put_on_path, reactor_data):
    source = "import os, pathlib, time; pathlib.Path(__file__).with_name('calls').write_text(str(os.getpid()))"
    calls = put_on_path(f"{source}; time.sleep(60)")
    problem = bind(cstr.model(), reactor_data.iloc[:10], None, None)

    def once_it_runs(activity):
        if calls.is_file() and calls.read_text():
            clock.deadline = -np.inf

    began = time.monotonic()
    with np.errstate(all="ignore"), watch.watching(50, once_it_runs) as clock:
        stopped = solvers.load("pyomo").solve(begin(problem).point, problem.indices("parameter"))
    assert stopped.status is Status.TIME_LIMIT and time.monotonic() - began < 30
    with pytest.raises(ProcessLookupError):
        os.getpgid(int(calls.read_text()))
