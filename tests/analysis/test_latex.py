"""LaTeX keeps its meaning when it is broken into lines, and fits the page when it is compiled."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import hivctl as hc
from hivctl.dynamics import latex
from hivctl.dynamics.symbolic import write

NAMES = sp.symbols("beta1 mu omega Lambda S_H I W M k rho_2 on_ART testing")


def overfull(body, folder, points=10):
    """The complaints of pdflatex, which must succeed."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    opening = f"\\documentclass[{points}pt]{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n"
    (folder / "paper.tex").write_text(f"{opening}{body}\n\\end{{document}}\n", encoding="utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=folder, capture_output=True)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-2000:]
    return re.findall(r"Overfull.*|Float too large.*", log)


def random_formula(rng, depth):
    if not depth:
        return NAMES[rng.integers(len(NAMES))] * rng.choice([1, 1, 1, -1, sp.Float(0.125)])
    parts = [random_formula(rng, depth - 1) for _ in range(rng.integers(2, 5))]
    total = sp.Add(*parts[1:], 1)
    forms = [total + parts[0], total - parts[0], sp.Mul(*parts), parts[0] / total, sp.sqrt(total), total**2]
    return [*forms, sp.exp(total), sp.log(total)][rng.integers(len(forms) + 2)]


@pytest.mark.parametrize("points", [10, 12])
def test_any_formula_fits_the_page(tmp_path, points):
    rng = np.random.default_rng(points)
    formulas = [write(random_formula(rng, 4), latex=True) for _ in range(25)]
    assert sum(latex.width(formula) > latex.PAGE for formula in formulas) > 8
    body = latex.aligned([(r"\frac{dS}{dt}", formula) for formula in formulas], "align*")
    assert overfull(r"\allowdisplaybreaks" + body, tmp_path, points) == []


def test_a_broken_formula_has_the_same_value():
    """Its lines are joined and read back as Python."""
    a, b, c = letters = sp.symbols("a b c")
    long = sum((k + 2) * a**k * (b - k * c) for k in range(1, 9))
    for formula in (long, a * long / (b + c), (1 + long) / (2 - long), c - b * sp.sqrt(long) * (long + 1) ** 2):
        lines = latex.broken(write(formula, latex=True), 150)
        assert len(lines) > 2
        text = re.sub(r"\\left|\\right|\\Big[lr]|\\times", " ", " ".join(lines))
        text = re.sub(r"\\frac\{1\}\{(.*?)\}", r"(1/(\1))", text).translate(str.maketrans("[]{}", "()()"))
        values = dict(zip(letters, (1.1, 7.0, 0.3), strict=True))
        read = sp.parse_expr(text, transformations="all")
        assert float(read.subs(values)) == pytest.approx(float(formula.subs(values)))


def test_a_short_formula_is_left_as_it_is():
    formula = r"\frac{\beta S I}{N} - \left(\gamma + \mu\right) I"
    assert latex.broken(formula) == [formula]


def test_a_wide_and_long_table_of_awkward_text_fits_and_loses_nothing(tmp_path):
    words = "50% of R&D_costs <= $4 # for µ, é and {braces}, doi:10.9734/JAMCS/2022/v37i430447 " * 2
    rows = pd.DataFrame({"name": [latex.symbol(f"beta{k}") for k in range(40)], "meaning": words, "kept": True})
    for k in range(9):
        rows[f"cost of strategy {k}"] = [-1234567.0, 2e-9, np.nan, np.inf] * 10
    written = latex.table(rows, "Costs & effects")
    assert overfull(written, tmp_path) == []
    assert written.count(r"$-1{,}234{,}567$") == written.count(r"$2 \times 10^{-9}$") == 90
    assert written.count(r"R\&D\_costs") == 80


def test_the_force_of_infection_and_other_shared_parts_are_named(eleven):
    lines = [" ".join(line.split()) for line in hc.analyze(eleven).equations().splitlines()]
    assert lines[1] == "foi = beta*(A*eta5 + D*eta2 + F*eta4 + I_1*eta1 + I_2 + eta3*(A_T + T))/N"
    assert "P' = psi*S_H - epsilon*foi*P - (mu + omega)*P" in lines
    for source in ("D", "F"):
        eleven.flow(source, "V", eleven[source] / (1 + eleven.total("T", "V") * eleven["nu"]))
    written = hc.analyze(eleven).equations(latex=True)
    assert r"h_{1} &= \nu \left(T + V\right) + 1" in written
    assert written.count("h_{1}") == 5
    assert written.count(r"\eta_{1}") == 1


@pytest.mark.parametrize("name", [pytest.param("eleven", marks=pytest.mark.slow), "dual-protection"])
def test_all_that_an_analysis_writes_fits_the_page(request, name, tmp_path):
    a = hc.analyze(request.getfixturevalue(name) if name == "eleven" else hc.models.get(name))
    files = [text for file, text in a.to_files().items() if file.endswith(".tex")]
    assert len(files) == 3
    assert overfull("\n".join([*files, a.sensitivity(samples=64, seed=1).latex()]), tmp_path, 12) == []


def test_the_tables_hold_the_values():
    a = hc.analyze(hc.models.get("adherence"), {"theta": 0.5})
    assert re.search(r"\$\\theta\$ & .* & \$0.5\$ & .*per year & .*set", a.parameter_table(latex=True))
    assert rf"$\theta$ & ${-0.5 / (0.125 + 0.5 + 0.01562):.4f}$" in a.elasticity_table(latex=True)
