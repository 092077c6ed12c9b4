import os
import sys
from importlib.util import find_spec

import pytest
from amle.solvers import MODULES, executable


def need_cyipopt():
    if find_spec("cyipopt") is None:
        reason = "cyipopt is not installed: run 'amle solvers --install cyipopt'"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def put_on_path(tmp_path, monkeypatch):
    """Makes a Python script the ipopt executable, and returns a file beside it, in which it may take notes."""
    if sys.platform == "win32":
        pytest.skip("the stand-in for ipopt is a shell script")

    def put(source):
        folder = tmp_path / "my tools"
        folder.mkdir(exist_ok=True)
        (folder / "mock.py").write_text(source)
        (folder / "ipopt").write_text(f'#!/bin/sh\nexec "{sys.executable}" "{folder / "mock.py"}" "$@"\n')
        (folder / "ipopt").chmod(0o700)
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        return folder / "calls"

    return put


@pytest.fixture(params=list(MODULES))
def solver(request, monkeypatch):
    """Each back end in turn; pyomo as it runs where there is no executable."""
    if request.param == "cyipopt":
        need_cyipopt()
    monkeypatch.setattr(executable, "find", lambda: "")
    return request.param


@pytest.fixture(params=[*MODULES, "executable"])
def route(request, monkeypatch):
    """As `solver`, and also pyomo with an executable."""
    if request.param == "executable":
        request.getfixturevalue("real_ipopt")
        return "pyomo"
    if request.param == "cyipopt":
        need_cyipopt()
    monkeypatch.setattr(executable, "find", lambda: "")
    return request.param
