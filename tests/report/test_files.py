import io
import json
import os
import pickle
import shutil
from pathlib import Path

import cases
import numpy as np
import openpyxl
import pandas as pd
import pytest
from amle.models import cstr

import amle

NAMES = ["=1+2", "<b>x</b>", r"$\bad{_%|", "μ"]


@pytest.fixture(scope="module")
def awkward():
    m = amle.Model("</title><script>alert(1)</script>", time_unit="$a_$")
    x = m.state(NAMES[1], unit="@SUM(1)")
    m.ode(x, m.parameter(NAMES[0], 0.1, unit="-2") - m.parameter(NAMES[3], 0.5, lower=0) * x)
    m.measure(NAMES[2], x, variance=0.01)
    truth = {f"Q[{NAMES[1]}]": 0.05, f"x0[{NAMES[1]}]": 3}
    return amle.fit(m, amle.simulate(m, np.arange(40.0) / 2, truth, seed=0), "laplace")


def written(fit, folder, suffix):
    fit.save(folder / f"fit{suffix}")
    return (folder / f"fit{suffix}").read_text(encoding="utf-8-sig")


def test_exports_hold_the_intervals(reactor_fit, tmp_path):
    table, numbers = reactor_fit.intervals(), ["estimate", "stderr", "lower", "upper"]
    assert np.isfinite(table[numbers]).all(axis=None)
    reactor_fit.save(tmp_path / "fit.xlsx")
    csv = pd.read_csv(io.StringIO(written(reactor_fit, tmp_path, ".csv")), index_col=0)
    for found in (csv, pd.read_excel(tmp_path / "fit.xlsx", index_col=0)):
        pd.testing.assert_frame_equal(found[numbers], table[numbers])
    for suffix in (".md", ".tex", ".txt", ".html"):
        assert f"{table.loc['ER', 'upper']:.4g}" in written(reactor_fit, tmp_path, suffix)
    assert max(map(len, reactor_fit.summary().splitlines())) <= 80
    wald = reactor_fit.intervals(kind="wald").loc["Q[T]"]
    assert wald["lower"] * wald["upper"] == pytest.approx(wald["estimate"] ** 2)


def test_every_export_says_that_a_fit_did_not_converge(reactor_data, tmp_path):
    fit = amle.fit(cstr.model(), reactor_data, "laplace", max_iterations=1)
    for suffix in (".csv", ".md", ".tex", ".txt", ".html", ".svg"):
        assert "not converged" in written(fit, tmp_path, suffix).lower()
    fit.save(tmp_path / "fit.xlsx")
    assert set(pd.read_excel(tmp_path / "fit.xlsx")["note"]) == {"not converged"}
    stored = json.loads(written(fit, tmp_path, ".json"), parse_constant=pytest.fail)
    assert stored["converged"] is False and stored["estimates"]["a"]["stderr"] is None
    assert not amle.load(tmp_path / "fit.json").converged


def test_names_stay_text(awkward, tmp_path):
    csv = pd.read_csv(io.StringIO(written(awkward, tmp_path, ".csv")), keep_default_na=False)
    assert csv["name"][0] == "'=1+2" and "'@SUM(1)" in set(csv["unit"])
    awkward.save(tmp_path / "fit.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "fit.xlsx") for row in sheet for cell in row]
    assert "=1+2" in [cell.value for cell in cells] and "f" not in [cell.data_type for cell in cells]
    for text in (written(awkward, tmp_path, ".md"), written(awkward, tmp_path, ".html"), awkward._repr_html_()):
        assert "<b>" not in text and "<script>" not in text and "&lt;b&gt;x" in text
    latex = written(awkward, tmp_path, ".tex")
    assert r"Q{[}\textless{}b\textgreater{}x" in latex and r"\$a\_\$" in latex and r"$\mu$ &" in latex


@pytest.mark.parametrize("kind", ["states", "disturbances", "residuals", "correlation", "history", "profile", "region"])
def test_a_plot_draws_names_literally(awkward, kind):
    figure = awkward.plot(kind, **({"names": [NAMES[0], NAMES[3]]} if kind == "region" else {}))
    figure.savefig(io.BytesIO())  # unescaped, the time unit is mathematics that cannot be parsed
    assert any(panel.lines or panel.images for panel in figure.axes)


def same(a, b):
    assert a.converged and np.isfinite(a.covariance).all(axis=None)  # pandas holds two NaNs equal
    assert np.isfinite(a.states()).all(axis=None) and a.residuals().count().min() > 10
    assert a.summary() == b.summary() and str(a.model) == str(b.model)
    for member in ("covariance", "history", "Q", "R"):
        pd.testing.assert_frame_equal(getattr(a, member), getattr(b, member))
    pd.testing.assert_frame_equal(a.states(), b.states())
    pd.testing.assert_frame_equal(a.residuals(), b.residuals(), atol=0.01)


@pytest.mark.parametrize(
    "options", [{"method": "amle", "fix": {"b": 0.5, "x0[T]@run2": 341}}, {"method": "ekf", "covariance": "full"}]
)
def test_a_loaded_fit_is_whole(reactor_data, tmp_path, options):
    fit = amle.fit(cstr.model(), [reactor_data, reactor_data[:60]], **options)
    fit.save(tmp_path / "fit.json")
    for other in (amle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        same(fit, other)
        pd.testing.assert_frame_equal(fit.states([1.05]), other.states([1.05]), rtol=1e-3)
        pd.testing.assert_frame_equal(fit.predict(reactor_data, 2), other.predict(reactor_data, 2), rtol=1e-3)


def test_a_fit_stored_in_format_1_opens():
    path = Path(__file__).parents[1] / "stored" / "fit-1.json"
    fit, stored = amle.load(path), json.loads(path.read_bytes())
    assert list(fit.estimates) == list(stored["estimates"]) != []
    for name, row in fit.intervals().iterrows():
        assert row[["lower", "upper"]].tolist() == pytest.approx(
            [stored["estimates"][name][x] for x in ("lower", "upper")]
        )
    assert fit.residuals().abs().max().item() < 4 and "dx/dt = -k*x" in str(fit.model)


def test_a_fit_stored_in_format_2_opens():
    """It has a random effect, an algebraic variable, a dose, a proportional error and a value below a limit."""
    path = Path(__file__).parents[1] / "stored" / "fit-2.json"
    fit, stored = amle.load(path), json.loads(path.read_bytes())
    assert stored["format"] == 2
    assert list(fit.estimates) == list(stored["estimates"]) != []
    for name, row in fit.intervals().iterrows():
        assert row[["lower", "upper"]].tolist() == pytest.approx(
            [stored["estimates"][name][x] for x in ("lower", "upper")], rel=1e-3
        )


@pytest.mark.parametrize(("change", "message"), [
    (lambda text: text[:500], "cut short"),
    (lambda text: text.replace('"format": 2', '"format": 3'), "later amle"),
    (lambda text: text.replace('"nodes"', '"edges"'), "damaged"),
    (lambda text: "[1]", "not a fit"),
])  # fmt: skip
def test_a_spoilt_file_is_refused(awkward, tmp_path, change, message):
    (tmp_path / "bad.json").write_text(change(written(awkward, tmp_path, ".json")), encoding="utf-8")
    with pytest.raises(amle.DataError, match=message):
        amle.load(tmp_path / "bad.json")


def test_a_failed_write_spoils_nothing(awkward, tmp_path, monkeypatch):
    before = written(awkward, tmp_path, ".csv")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(amle.AmleError, match="No space left"):
        amle.fit(cases.nile(1, 1), {"time": [0, 1], "volume": [1, 2]}).save(tmp_path / "fit.csv")
    assert [path.read_text(encoding="utf-8-sig") for path in tmp_path.iterdir()] == [before]


def test_the_report_in_a_browser(awkward, tmp_path):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    awkward.save(tmp_path / "report.html")
    requests, errors = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 375, "height": 700})
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: errors.append(problem))
        page.goto((tmp_path / "report.html").as_uri())
        assert "<b>x</b>" in page.inner_text("body") and page.locator("b, script").count() == 0
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert "fit" in page.locator("section").first.locator("h2").inner_text()
    assert not errors and [url for url in requests if not url.startswith("data:")] == [
        (tmp_path / "report.html").as_uri()
    ]
