"""Collocation against shooting, and controls that switch."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import hivctl as hc

METHODS = ["collocation", "shooting"]
PAPERS = ["adherence", "dual-protection", "interference", "prep-awareness", "prep-screening"]


def all_levers(name):
    m = hc.models.get(name)
    levers = list(m.roles.levers.values())
    people = hc.simulate(m, times=[0, 1]).table[list(m.people)].iloc[0].sum()
    aim = hc.integral(m.total(role="infected") / people + 0.05 * sum(m[lever] ** 2 for lever in levers))
    return {"model": m, "controls": dict.fromkeys(levers, (0, 1)), "until": 20, "minimize": aim}


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_model_is_solved_by_collocation_as_well_as_by_shooting(name):
    usual = hc.optimize(**all_levers(name), intervals=30, starts=1)
    shot = hc.optimize(**all_levers(name), intervals=30, starts=1, method="shooting")
    assert (usual.method, shot.method) == ("collocation", "shooting")
    assert usual.trusted
    assert usual.objective == pytest.approx(shot.objective, rel=2e-6)


def test_collocation_stays_in_the_best_valley():
    """From constant controls, IPOPT alone ends at 0.5285."""
    assert hc.optimize(**all_levers("dual-protection"), degree=3).objective == pytest.approx(0.52206, abs=1e-5)


def test_a_large_model_is_shot_unless_collocation_is_asked_for(sir):
    m = sir().stratify("town", list("abcdefg"))
    problem = {"minimize": hc.final(m.total("R")) + hc.integral(0.05 * m["u"] ** 2), "intervals": 20, "starts": 1}
    asked = [{}, {"method": "collocation"}, {"degree": 3}]
    solutions = [hc.optimize(m, {"u": (0, 0.5)}, 60, **problem, **options) for options in asked]
    assert [p.method for p in solutions] == ["shooting", "collocation", "condensed collocation"]
    assert [p.objective for p in solutions] == pytest.approx([solutions[0].objective] * 3, rel=1e-6)


def test_both_methods_agree_on_constraints_and_their_prices(sir):
    m = sir()
    limits = [hc.integral(m["u"]) <= 10, hc.always(m["I"] <= 0.1)]
    problem = {"minimize": hc.final("R") + hc.integral(0.01 * m["u"] ** 2), "subject_to": limits, "starts": 1}
    one, other = (hc.optimize(m, {"u": (0, 0.5)}, 100, intervals=40, method=method, **problem) for method in METHODS)
    assert other.trusted
    assert other.objective == pytest.approx(one.objective, rel=1e-5)
    assert other.constraints["shadow_price"].iloc[0] == pytest.approx(one.constraints["shadow_price"].iloc[0], rel=1e-2)


def test_the_method_is_kept_with_the_solution(hiv, effort):
    shot = hc.optimize(hiv, {"treat": (0, 1)}, 5, minimize=hc.integral("I") + effort, intervals=5, method="shooting")
    again = type(shot).from_dict(shot.to_dict())
    assert again.method == again.statement.settings.method == again.to_summary()["solution"]["method"] == "shooting"
    assert "shooting" in repr(again)


@pytest.fixture(scope="module")
def immune():
    """HIV with an immune response, and a drug with a linear cost. The virus all but dies out, and then rebounds."""
    m = hc.Model("immune")
    drug = m.parameter("drug", 0)
    Z, T, I, V = (m.compartment(name, start) for name, start in {"Z": 45, "T": 20, "I": 3, "V": 75}.items())
    m.flow(Z, I, (1 - drug) * 0.0014 * V * Z)
    for into, gain, loss in ((Z, 5, 0.03), (I, 0, 0.32 + 0.05 * T), (V, 153.6 * I, 1), (T, 0.2 * I * T, 0.3)):
        m.flow(None, into, gain)
        m.flow(into, None, loss * into)
    return {"model": m, "controls": {"drug": (0, 1)}, "until": 50, "minimize": hc.integral(V + 5 * drug)}


@pytest.fixture(scope="module")
def best_switch():
    """SciPy's search for the day on which the drug stops."""

    def slopes(_, y, drug):
        Z, T, I, V, _ = y
        new = (1 - drug) * 0.0014 * V * Z
        return [5 - 0.03 * Z - new, (0.2 * I - 0.3) * T, new - (0.32 + 0.05 * T) * I, 153.6 * I - V, V + 5 * drug]

    def cost(day):
        tight = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-20}
        treated = solve_ivp(slopes, (0, day), [45, 20, 3, 75, 0], args=(1,), **tight).y[:, -1]
        return solve_ivp(slopes, (day, 50), treated, args=(0,), **tight).y[-1, -1]

    return minimize_scalar(cost, bounds=(45, 49), options={"xatol": 1e-4})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tolerance", [1e-6, 1e-3])
def test_a_false_drug_holiday_is_dropped_and_the_switch_is_sharp(immune, best_switch, method, tolerance):
    holiday = hc.Curve([0, 36, 37, 47], [1, 0, 1, 0], "step")
    found = hc.optimize(**immune, guess={"drug": holiday}, intervals=100, method=method, tolerance=tolerance)
    drug = found.controls["drug"]
    (switch,) = np.flatnonzero(np.diff(np.array(drug.values) > 0.5))
    assert found.trusted
    assert found.objective == pytest.approx(best_switch.fun, rel=10 * tolerance)
    assert drug.times[switch] == pytest.approx(best_switch.x, abs=0.1)
    assert found.value(immune["minimize"]) == pytest.approx(found.objective, rel=1e-6)
    assert len(found.table) == 101


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("until", [2.37, 3.01, 4.6])
def test_a_switch_off_the_grid_has_its_closed_form(method, until):
    """Invest everything until one unit of time is left, and then consume everything."""
    m = hc.Model("growth")
    u = m.parameter("u", 0)
    x = m.compartment("x", 1)
    m.flow(None, x, u * x)
    problem = {"maximize": hc.integral((1 - u) * x), "method": method, "starts": 1}
    assert hc.optimize(m, {"u": (0, 1)}, until, intervals=10, **problem).objective == pytest.approx(
        np.exp(until - 1), rel=2e-6
    )
    for grid in ({"control_intervals": 10}, {"kind": "step"}):
        own = hc.optimize(m, {"u": (0, 1)}, until, intervals=10, **problem, **grid)
        assert own.controls["u"].times[:10] == pytest.approx(np.linspace(0, until, 11)[:10])
