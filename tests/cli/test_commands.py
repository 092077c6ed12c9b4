import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from amle.models import cstr

import amle
from amle.cli.main import main

ROOT = Path(__file__).parents[2]
TANK = """
import amle
print("noise from the model file")
m = amle.Model("tank", time_unit="min")
x = m.state("x", initial=1)
m.ode(x, -m.parameter("k", 0.2) * x, intensity=0)
m.measure("y", x, variance=1e-4)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.py").write_text(TANK)
    Path("plan.csv").write_text("time\n0\n1\n2\n4\n")


def run(capsys, line):
    return main(line.split()), *capsys.readouterr()


def test_the_demo(capsys):
    status, out, _ = run(capsys, "demo")
    assert status == 0 and "truth  estimate" in out and "8.3301" in out
    assert [Path(line.split()[-1]).is_file() for line in out.splitlines()[-4:]] == [True] * 4


def test_simulate_check_and_fit_a_users_file(capsys):
    assert run(capsys, "simulate tank.py --design plan.csv --truth k=0.5 --out data.xlsx")[0] == 0
    pd.read_excel("data.xlsx").set_axis(["t [min]", "conc"], axis=1).to_csv(
        "lab.csv", sep=";", decimal=",", index=False
    )
    status, out, _ = run(capsys, "check tank.py lab.csv --column y=conc")
    assert status == 0 and "y <- column 'conc': 4 values" in out and "To estimate from 4 measurements" in out
    status, out, err = run(capsys, "fit tank.py:m lab.csv --column y=conc --json --out a/fit.json --intervals profile")
    result = json.loads(out)
    assert status == 0 and result["format"] == 2 and result["converged"] and "noise from" in err
    k = result["estimates"]["k"]
    assert k["lower"] < k["value"] < k["upper"] and abs(k["value"] - 0.5) < 5 * k["stderr"] < 0.06
    assert [entry["text"] for entry in result["findings"]] == result["warnings"]
    assert amle.load("a/fit.json").estimates["k"] == result["estimates"]["k"]["value"]


def test_no_convergence_exits_3(capsys):
    run(capsys, "simulate cstr --out data.csv")
    status, out, _ = run(capsys, "fit cstr data.csv --method amle --max-iterations 1")
    assert status == 3 and out.startswith("NOT CONVERGED")


def test_the_studies(capsys):
    run(capsys, "simulate cstr --out data.csv")
    status, out, _ = run(capsys, "compare cstr data.csv --methods laplace,ekf --json --out c.png")
    assert status == 0 and [row["status"] for row in json.loads(out)["table"]] == ["converged"] * 2
    status, out, _ = run(capsys, "sweep cstr data.csv --grid Q[T]=2,8 --out s.csv")
    assert status == 0 and pd.read_csv("s.csv")["value"].tolist() == [2, 8]
    status, out, _ = run(capsys, "montecarlo tank.py --design plan.csv --runs 3 --jobs 1 --out mc --json")
    assert status == 0 and json.loads(out)["converged"] == 3 and Path("mc/scatter.png").is_file()


@pytest.mark.parametrize(("line", "words"), [
    ("fit cstt plan.csv", "Did you mean 'cstr'"),
    ("fit none.py plan.csv", "no model file"),
    ("fit tank.py:n plan.csv", "has no 'n'"),
    ("fit bad.py plan.csv", "bad.py, line 6: There is a NaN"),
    ("fit tank.py none.csv", "none.csv"),
    ("fit tank.py plan.csv", "no column for the model's output 'y'"),
    ("fit tank.py plan.csv --out fit.doc", "Use one of"),
    ("fit tank.py plan.csv --out plan.csv", "would overwrite the data"),
    ("fit tank.py plan.csv --method ekf --solver ipopt", "no option 'solver'"),
    ("simulate tank.py --out x.csv", "needs a design"),
])  # fmt: skip
def test_a_mistake_exits_2_with_one_message(capsys, line, words):
    Path("bad.py").write_text(TANK.replace("* x,", "* __import__('math').exp(x),"))
    status, out, err = run(capsys, line)
    assert (status, out) == (2, "") and words in err


def test_check_names_the_experiments_of_one_file(capsys):
    Path("decay.py").write_text(
        "import amle\nm = amle.Model('decay')\nx = m.state('x')\nm.ode(x, -x)\nm.measure('y', x)\n"
    )
    Path("runs.csv").write_text("Batch,time,y\nL1,0,2\nL1,1,1\nL2,0,3\nL2,1,1\n")
    assert main(["check", "decay.py", "runs.csv", "--run", "Batch"]) == 0
    shown = capsys.readouterr().out
    assert "Experiment L1\nruns.csv" in shown and "Experiment L2\nruns.csv" in shown


def test_a_fit_that_draws_nothing_does_not_wait_for_matplotlib(tmp_path):
    amle.simulate(cstr.study(), seed=0).to_csv(tmp_path / "data.csv", index=False)
    code = (
        "import sys; from amle.cli.main import main; main(['fit', 'cstr', 'data.csv', '--method', 'laplace']);"
        "assert 'matplotlib' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "converged" in done.stdout
