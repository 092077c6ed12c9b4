"""How soon Ctrl-C stops each method and solver, and how far each overruns its time limit.

python benchmarks/interrupts.py [interrupts for each]
"""

import os
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from amle.models import cosine, cstr, growth
from amle.solvers import MODULES

import amle

# A thread of this process could not send a signal while compiled code held the interpreter.
SENDER = """
import os, signal, sys, time
for line in sys.stdin:
    time.sleep(max(float(line) - time.time(), 0))
    os.kill(int(sys.argv[1]), signal.SIGINT)
"""
PATIENCE = 3.0  # seconds after which an interrupt counts as lost


def fits():
    reactor = partial(amle.fit, cstr.model(), amle.simulate(cstr.study(), seed=1))
    for method in ("auto", "ekf", "extended-em"):
        yield method, partial(reactor, method)
    for method in ("amle", "laplace"):
        for solver in MODULES:
            yield f"{method}, {solver}", partial(reactor, method, solver=solver)
    yield "particle-em", partial(amle.fit, cosine.model(), amle.simulate(cosine.study(), seed=0), "particle-em")
    yield "rbf-em", partial(amle.fit, growth.model(10), amle.simulate(growth.study(), seed=0), "rbf-em")


def seconds_of(work):
    began = time.time()
    work()
    return time.time() - began


def delay(fit, sender, after):
    """From the signal to the KeyboardInterrupt; infinite if none came."""
    due = time.time() + after
    try:
        print(due, file=sender.stdin, flush=True)
        while time.time() < due + PATIENCE:
            fit()
    except KeyboardInterrupt:
        return time.time() - due
    return np.inf


def main(count=30):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore", amle.FitWarning)
    print(f"{'':22}{'fit, s':>8}{'within 1 s':>12}{'slowest, s':>12}{'overrun, s':>12}")
    with subprocess.Popen([sys.executable, "-c", SENDER, str(os.getpid())], stdin=subprocess.PIPE, text=True) as sender:
        for name, fit in fits():
            quiet = partial(fit, progress=False)
            whole = min(seconds_of(quiet) for _ in range(2))
            delays = np.array([delay(quiet, sender, whole * (k + 0.5) / count) for k in range(count)])
            limits = whole * np.array([0.1, 0.3, 0.5, 0.7])
            overrun = max(seconds_of(partial(quiet, time_limit=limit)) - limit for limit in limits)
            prompt = f"{(delays < 1).sum()} of {count}"
            print(f"{name:22}{whole:8.2f}{prompt:>12}{delays.max():12.2f}{overrun:12.2f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
