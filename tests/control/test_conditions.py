"""The printed optimality conditions, integrated by SciPy and compared with the solver's own multipliers."""

import re
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from matplotlib.mathtext import MathTextParser
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import hivctl as hc
from hivctl.dynamics.symbolic import latex_name


def along(conditions, expression):
    columns = {symbol: conditions.values[symbol.name].to_numpy() for symbol in expression.free_symbols}
    values = sp.lambdify(list(columns), expression, dummify=True)(*columns.values())
    return np.broadcast_to(values, len(conditions.values))


def from_the_text(conditions):
    """The adjoint equations as a reader would copy them from the page, with the abbreviations written out."""
    text = re.sub(r"\n {4,}", " ", str(conditions))
    names = {name: sp.Symbol(name) for name in re.findall(r"\b[A-Za-z]\w*\b(?!\()", text)}
    found = re.findall(r"^  (lambda_\w+'|h\d+|N) = (.*)$", text, re.MULTILINE)
    sums = {left: sp.parse_expr(right, names) for left, right in found}
    meanings = [(names[left], right) for left, right in reversed(sums.items()) if not left.endswith("'")]
    return {left[len("lambda_") : -1]: right.subs(meanings) for left, right in sums.items() if left.endswith("'")}


def integrated(solution, adjoints):
    """The costates, back from the transversality conditions, along the solution's states and controls."""
    conditions = solution.conditions()
    names = list(solution.costates)
    costates = [sp.Symbol(f"lambda_{name}") for name in names]
    given = conditions.values.drop(columns=[symbol.name for symbol in costates])
    times = given.index.to_numpy()
    path = CubicSpline(times, given.to_numpy())
    slopes = sp.lambdify([costates, list(map(sp.Symbol, given))], [adjoints[name] for name in names], dummify=True)
    last = [along(conditions, conditions.transversality[name])[-1] for name in names]
    run = solve_ivp(lambda t, y: slopes(y, path(t)), times[[-1, 0]], last, t_eval=times[::-1], rtol=1e-7, atol=1e-9)
    return run.y.T[::-1]


def assert_costates_match(solution, adjoints, share=1e-3):
    expected = solution.costates.to_numpy()
    assert integrated(solution, adjoints) == pytest.approx(expected, abs=share * np.abs(expected).max())


def test_the_adjoints_and_controls_are_those_of_the_solution(best):
    conditions = best.conditions()
    assert_costates_match(best, conditions.adjoints)
    assert_costates_match(best, from_the_text(conditions))
    for name, formula in conditions.controls.items():
        assert conditions.kinds[name] == "formula"
        assert along(conditions, formula) == pytest.approx(best.table[name].to_numpy(), abs=0.01)
    for name, adjoint in conditions.adjoints.items():
        assert sp.simplify(adjoint + conditions.hamiltonian.diff(sp.Symbol(name))) == 0
    hamiltonian = along(conditions, conditions.hamiltonian)
    assert hamiltonian == pytest.approx(hamiltonian[0], rel=1e-3)


def discounted(m):
    return {
        "minimize": hc.integral("new_infections", discount=0.05) + hc.integral(3000 * m["prevent"] ** 2),
        "start": 2,
    }


def maximised(m):
    return {"maximize": hc.final("prevalence") * -1e4 - hc.integral(1000 * m["prevent"] ** 2)}


def budgeted(m):
    return {"minimize": hc.final("cumulative_infections"), "subject_to": [hc.integral(m["prevent"] ** 2) <= 2]}


def with_a_target(m):
    return {"minimize": hc.integral(m["prevent"] ** 2), "subject_to": [hc.final(m["I"] / m.N) <= 0.2]}


def with_a_curve(m):
    params = {"beta": hc.Curve([0, 15], [0.6, 0.3]), "mu": 0.1 * m["I"] / m.N}
    return {"minimize": hc.integral(m["I"] + 2e4 * m["prevent"] ** 2), "params": params}


def cubic(m):
    return {"minimize": hc.integral(m["I"] + 3e4 * m["prevent"] ** 3)}


@pytest.mark.parametrize("problem", [discounted, maximised, budgeted, with_a_target, with_a_curve, cubic])
def test_each_kind_of_objective_has_its_conditions(hiv, problem):
    found = hc.optimize(hiv, {"prevent": (0, 0.8)}, 15, intervals=100, starts=1, **problem(hiv))
    conditions = found.conditions()
    assert_costates_match(found, from_the_text(conditions))
    assert conditions.kinds == {"prevent": "formula"}
    misses = along(conditions, conditions.controls["prevent"]) - found.table["prevent"]
    assert np.abs(misses[:-2]).max() < 0.02


def test_a_stratified_model_is_abbreviated_and_stays_right(hiv):
    m = hiv.stratify("age", ["15-24", "25-49", "50+"], mixing=[[2, 1, 0], [1, 2, 1], [0, 1, 1]], ageing=[0.1, 0.04])
    found = hc.optimize(m, {"treat": (0, 2)}, 10, minimize=hc.integral(m.total("I") + 9000 * m["treat"] ** 2), starts=1)
    assert "h1 = " in str(found.conditions())
    assert_costates_match(found, from_the_text(found.conditions()))


def test_a_mixed_constraint_joins_with_its_multiplier(hiv):
    cap = hc.always(hiv["treat"] * hiv["I"] <= 400)
    cost = hc.integral(hiv["I"] + 1000 * hiv["treat"] ** 2)
    found = hc.optimize(hiv, {"treat": (0, 2)}, 15, minimize=cost, subject_to=[cap], starts=1)
    conditions = found.conditions()
    assert sp.Symbol("nu_1") in conditions.adjoints["I"].free_symbols
    assert_costates_match(found, conditions.adjoints, share=0.03)


def test_a_linear_control_follows_its_switching_function(sir):
    m = sir()
    limit = hc.integral(m["u"]) <= 10
    found = hc.optimize(m, {"u": (0, 0.5)}, 100, minimize=hc.final("R"), subject_to=[limit], starts=1)
    conditions = found.conditions()
    switching = along(conditions, conditions.controls["u"])
    clear = np.abs(switching) > 0.1 * np.abs(switching.min())
    assert conditions.kinds == {"u": "switching"}
    assert found.table["u"][clear].to_numpy() == pytest.approx(np.where(switching[clear] > 0, 0, 0.5), abs=1e-3)


def test_a_control_with_no_formula_has_an_equation(hiv):
    u = hiv["treat"]
    found = hc.optimize(hiv, {"treat": (0, 9)}, 10, minimize=hc.integral(hiv["I"] + 1e3 * u**2 * ca.exp(u)), starts=1)
    conditions = found.conditions()
    assert conditions.kinds == {"treat": "implicit"}
    assert np.abs(along(conditions, conditions.controls["treat"])).max() < 1e-3 * found.objective


def test_a_term_read_on_the_way_makes_the_costates_jump(hiv):
    cost = hc.final(3 * hiv["I"], at=5) + hc.integral(1000 * hiv["treat"] ** 2)
    found = hc.optimize(hiv, {"treat": (0, 2)}, 10, minimize=cost, starts=1)
    assert found.conditions().jumps == {5: {"S": 0, "I": 3, "T": 0}}
    assert found.costates["I"].loc[4.94:5.06].diff().min() == pytest.approx(-3, abs=0.1)


def test_greek_and_awkward_names_are_set_as_mathematics():
    m = hc.Model("names")
    x = m.compartment("on_ART", 1)
    m.flow(x, None, (m.parameter("β", 0.1) + m.parameter("lambda", 0.1) + m.parameter("μ_A", 0)) * x)
    found = hc.optimize(
        m, {"μ_A": (0, 1)}, 1, minimize=hc.integral(x + m["μ_A"] ** 2), subject_to=hc.final(m["β"]) <= 1
    )
    latex = found.conditions().latex()
    assert latex.isascii()
    assert r"\frac{d\lambda_{\mathrm{on\_ART}}}{dt}" in latex
    assert r"{\mu_{A}}^*" in latex
    for row in re.findall(r"^(.*&.*?)(?: \\\\)?$", latex, re.MULTILINE):
        MathTextParser("path").parse(f"${row.replace('&', '')}$")


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta1", r"\beta_{1}"),
        ("etaC", r"\eta_{C}"),
        ("Λ", r"\Lambda"),
        ("Δt", r"\Delta_{t}"),
        ("lambda_S_H", r"\lambda_{S_{H}}"),
        ("I_female_15to24", r"I_{\mathrm{female},\mathrm{15to24}}"),
        ("drop_out", r"\mathrm{drop\_out}"),
        ("décès", r"\mathrm{d\text{é}c\text{è}s}"),
    ],
)
def test_a_name_in_latex(name, latex):
    assert latex_name(name) == latex


def test_the_latex_of_a_large_model_fits_the_page(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    m = hc.models.get("cascade")
    effort = hc.integral(m["prep"] ** 2 + m["testing"] ** 2, discount=0.03)
    limits = [effort <= 0.1, hc.always(m["testing"] * m.total(role="infected") / m.N <= 0.9)]
    problem = {"minimize": hc.integral("new_infections"), "subject_to": limits, "intervals": 5, "starts": 1}
    found = hc.optimize(m, {"prep": (0, 1), "testing": (0, 1)}, 5, **problem)
    found.strategies(effort, hc.integral("new_infections"), only=[["prep", "testing"]])
    body = found.conditions().latex() + found.strategies_latex()
    page = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(page, encoding="utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0
    assert b"Overfull" not in run.stdout
    assert r"multiplier of $\int_{0}^{5}" in body
