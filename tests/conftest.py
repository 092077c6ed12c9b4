import os
import shutil
import signal
from pathlib import Path

import pytest
from amle.models import cstr
from hypothesis import settings

import amle

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which belongs to others and so is kept outside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no reference data in ../shared/data")
    return folder


@pytest.fixture
def real_ipopt():
    if shutil.which("ipopt") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no ipopt executable; .ci/run shows how to get one")


@pytest.fixture(scope="session")
def reactor_data():
    return amle.simulate(cstr.study(), seed=1)


@pytest.fixture(scope="session")
def reactor_fit(reactor_data):
    return amle.fit(cstr.model(), reactor_data, "laplace")


@pytest.fixture
def usual_ctrl_c():
    """Python's own handler, which a process that was started in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
