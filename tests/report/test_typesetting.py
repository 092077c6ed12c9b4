"""The report's typeset equations, and its paragraph of method."""

from xml.etree import ElementTree

import numpy as np
import pytest

import amle
from amle.report import mathml


def flat(markup):
    """As one line of text, with fractions and powers spelled out. It fails if the markup is not well formed."""

    def written(element):
        parts = [written(child) for child in element]
        shapes = {"mfrac": "{{{}}}/{{{}}}", "msup": "{}^{{{}}}", "msub": "{}_{}"}
        return shapes[element.tag].format(*parts) if element.tag in shapes else (element.text or "") + "".join(parts)

    return [written(line).replace("\N{MINUS SIGN}", "-") for line in ElementTree.fromstring(f"<all>{markup}</all>")]


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        (lambda a, b, x: a - (b + x), "k_1-(μ_max+x)"),
        (lambda a, b, x: a * x / (b + x), "{k_1⋅x}/{μ_max+x}"),
        (lambda a, b, x: (a + x) ** b, "(k_1+x)^{μ_max}"),
        (lambda a, b, x: (a / x) ** 2, "({k_1}/{x})^{2}"),
        (lambda a, b, x: (a - b) * amle.exp(-x), "(k_1-μ_max)⋅exp(-x)"),
        (lambda a, b, x: 3e-7 * amle.fmax(x, a), "3⋅10^{-7}⋅max(x,k_1)"),
    ],
)
def test_brackets_keep_the_meaning(rate, right):
    m = amle.Model()
    a, b, x = m.parameter("k1", 1), m.parameter("mu_max", 1), m.state("x")
    m.ode(x, rate(a, b, x), intensity=0)
    assert flat(mathml.equations(m._parts)) == [f"{{dx}}/{{dt}}={right}"]


def test_a_users_names_stay_text():
    m = amle.Model()
    x = m.state("<b>&x")
    m.ode(x, -x)
    m.measure("</math>", x)
    assert flat(mathml.equations(m._parts)) == ["{d<b>&x}/{dt}=-<b>&x+η_<b>&x", "y_</math>=<b>&x+ε_</math>"]


def test_the_paragraph_says_what_was_done(tmp_path):
    m = amle.Model()
    c = m.state("c", initial=2)
    m.ode(c, -m.parameter("k", 0.4, lower=0) * c, intensity=0)
    m.measure("c", c, noise=amle.LogNormal(), sd=0.1)
    data = amle.simulate(m, {"time": np.arange(10.0), "c": ["<0.1"] * 10}, seed=0)
    amle.fit(m, data).save(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    censored = (data["c"] == "<0.1").sum()
    for words in ("10 measurements of c", "independent and log-normal", f"({censored} of them)", "95% confidence"):
        assert words in page
    assert "White noise" not in page and "<math" in page and "<script" not in page
