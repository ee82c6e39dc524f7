"""The commands analyze, models and simulate, and the paper scripts."""

import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import hivctl as hc
from hivctl.cli import main

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
OWN_MODEL = """
import hivctl as hc
m = hc.Model("<b>own</b>")
beta = m.parameter("beta $", hc.Curve([0, 10], [0.5, 1]))
S, I = m.compartment("S", 0.9), m.compartment("I", 0.1, infected=True)
m.infection(S, I, beta * S * I)
m.flow(I, S, 0.25 * I)
"""


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert (stopped.value.code or 0) == status, printed.err
        return printed.err if status else printed.out

    return run


def test_analyze_as_json(run):
    settings = ["--set", "gamma=0.1", "--set", "sigma=0.95"]
    found = json.loads(run("analyze", "prep-awareness", *settings, "--along", "c=1:8", "--prove", "--json"))
    assert (found["r0"], found["elasticities"]["c"]) == approx((0.9278, 1), abs=5e-5)
    assert [(e["endemic"], e["stable"]) for e in found["equilibria"]] == [(False, True), (True, False), (True, True)]
    assert found["equilibria"][2]["state"]["I"] == approx(12528.858)
    assert (found["bifurcation"]["direction"], found["checks"]["H2"]["holds"]) == ("backward", False)


def test_a_report_on_a_users_model(run, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL)
    model = f"{tmp_path / 'own.py'}:m"
    out = tmp_path / "out"
    assert "--at" in run("analyze", model, status=2)
    assert "do not repeat" in run("analyze", model, "--period", 1, status=2)
    assert "R0 is 4, above 1" in run("analyze", model, "--at", 10, "--out", out)
    page = (out / "report.html").read_text(encoding="utf-8")
    summary = json.loads((out / "summary.json").read_text())
    assert "<b>own</b>" not in page
    assert page.count("<img") == 5
    assert summary["bifurcation"]["threshold"] == approx(0.25)
    assert r"\mathcal{R}_0" in (out / "equations.tex").read_text()
    assert "--force" in run("analyze", model, "--at", 10, "--out", out, status=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "sai"], "Did you mean 'sia'"),
        (["analyze", "sia", "--along", "c"], "NAME=LOW:HIGH"),
        (["analyze", "sia", "--set", "c=-1"], "at least 0"),
        (["simulate", "sia", "--until", "-1"], "later than start"),
        (["models", "nothing"], "Unknown model"),
    ],
)
def test_bad_input(run, arguments, message):
    assert message in run(*arguments, status=2)


def test_models(run):
    assert len(json.loads(run("models", "--json"))) == len(hc.models.names())
    assert "sia-births" in run("models")
    shown = run("models", "adherence")
    assert "I'  = foi*S - (mu + nu + theta)*I" in shown
    assert ["c", "3", "per", "year", "partners", "acquired", "printed"] in [line.split() for line in shown.splitlines()]


def test_simulate(run, tmp_path):
    found = json.loads(run("simulate", "interference", "--until", 20, "--json", "--out", tmp_path / "out"))
    assert (found["time"][-1], found["I"][-1]) == (20, approx(809734.1))
    assert pd.read_csv(tmp_path / "out" / "simulation.csv")["I"].tolist() == approx(found["I"])
    assert "809,734" in run("simulate", "interference", "--until", 20)


def test_a_paper_script_explains_each_disagreement(tmp_path, monkeypatch, capsys):
    import matplotlib

    monkeypatch.syspath_prepend(EXPERIMENTS)
    monkeypatch.setattr(sys, "argv", ["tireito2018.py", str(tmp_path)])
    with matplotlib.rc_context():
        paper = runpy.run_path(str(EXPERIMENTS / "tireito2018.py"))["paper"]
    table = pd.read_csv(tmp_path / "tireito2018" / "comparison.csv")
    assert table["explanation"].notna().sum() == (~table["agrees"]).sum() == 5
    printed = capsys.readouterr().out
    assert "lambda_I' = " in printed
    assert "theta + gamma" in printed
    paper.compare("a slip", "1.00", 1.02)
    with pytest.raises(SystemExit):
        paper.finish()


def test_the_national_model_is_shown_by_stage_and_stratum(run):
    shown = run("models", "national")
    equations, parameters = shown.split("\nparameter ")
    assert len(equations.splitlines()) < 100
    assert len(parameters.splitlines()) < len(hc.models.get("national").parameters)
    assert "U_i' = " in shown
    men = run("models", "national", "--where", "sex=male", "--where", "age=50+")
    assert "S_male_50plus_yes' = " in men
    assert "S_female_15to24_general' = " not in men
    assert "Did you mean 'male'" in run("models", "national", "--where", "sex=mal", status=2)
    assert "LABEL=VALUE" in run("models", "national", "--where", "male", status=2)


def test_the_national_model_comes_to_rest_at_the_endemic_state_that_analyze_finds(run):
    shown = run("analyze", "national")
    assert len(shown.splitlines()) < 70
    model = hc.models.get("national")
    end = hc.simulate(model, 3000, start=2050, times=[3000], outputs=["prevalence"]).table.iloc[-1]
    assert f"at a prevalence of {100 * end['prevalence']:.3g}%" in " ".join(shown.split())
