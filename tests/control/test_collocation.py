import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline

import hivctl as hc
from hivctl.control import InfeasibleError


def lockdown(m, budget=10, **options):
    people = m.compartments["S"].start / 0.99
    aim = hc.final(m["R"] / people) + hc.integral(0.01 * m["u"] ** 2)
    limits = [hc.integral(m["u"]) <= budget, hc.always(m["I"] <= 0.1 * people)]
    return hc.optimize(
        m, {"u": (0, 0.5)}, 100, minimize=aim, subject_to=limits, **{"intervals": 50, "starts": 1} | options
    )


def regulator(start=1.0):
    m = hc.Model("regulator")
    m.flow(None, m.compartment("x", start), m.parameter("u", 0))
    return m, hc.integral(m["x"] ** 2 + m["u"] ** 2)


@given(st.floats(0.1, 1e6), st.floats(0.5, 3))
@settings(derandomize=True, max_examples=5, deadline=None)
def test_regulator_has_its_closed_form(start, until):
    m, cost = regulator(start)
    found = hc.optimize(m, {"u": (-2 * start, start)}, until, minimize=cost, intervals=30, starts=1)
    assert found.objective == pytest.approx(start**2 * np.tanh(until), rel=1e-6)
    exact = 2 * start * np.sinh(until - found.table.index.to_numpy()) / np.cosh(until)
    assert found.costates["x"].to_numpy() == pytest.approx(exact, abs=1e-5 * start)


def test_equality_at_the_end_with_an_unbounded_control():
    m, cost = regulator()
    found = hc.optimize(m, {"u": (-np.inf, np.inf)}, 1, minimize=cost, subject_to=hc.final("x") == 0, intervals=20)
    assert found.objective == pytest.approx(1 / np.tanh(1), rel=1e-6)
    assert found.constraints["shadow_price"].iloc[0] == pytest.approx(-2 / np.sinh(1), rel=1e-5)
    assert found.costates["x"].iloc[-1] == pytest.approx(2 / np.sinh(1), rel=1e-5)


def test_discounted_consumption_from_a_later_start():
    m = hc.Model("cake")
    u = m.parameter("u", 0.1)
    x = m.compartment("x", 1)
    m.flow(x, None, u)
    joy = hc.integral(ca.sqrt(u), discount=0.1)
    found = hc.optimize(m, {"u": (0, 1)}, 2010, start=2000, maximize=joy, subject_to=[hc.final(x) >= 0], intervals=40)
    assert found.objective == pytest.approx(np.sqrt((1 - np.exp(-2)) / 0.2), rel=1e-6)


def test_forward_backward_sweep_agrees_on_a_paper_model():
    """Tireito's model, with its equations and their adjoint written out by hand."""
    times = np.linspace(0, 10, 201)
    effort = 4000
    mu = 0.01562

    def states(t, y, u):
        S, I, T, A = y
        new = 1.5 * I * S / y.sum()
        treated = u(t) * I
        return [
            2258 - new - mu * S,
            new - treated - (0.125 + mu) * I,
            treated + 0.01562 * A - (0.004 + mu) * T,
            0.125 * I + 0.004 * T - (0.01562 + 0.0013 + mu) * A,
        ]

    def adjoints(t, y, u, path):
        (S, I, T, A) = path(t)
        (s, i, a_t, a) = y
        N = S + I + T + A
        gain = 1.5 * (i - s) / N
        crowd = 1.5 * (i - s) * I * S / N**2
        return crowd - np.array(
            [
                gain * I - mu * s,
                1 + gain * S + u(t) * (a_t - i) + 0.125 * (a - i) - mu * i,
                0.004 * (a - a_t) - mu * a_t,
                0.01562 * (a_t - a) - (0.0013 + mu) * a,
            ]
        )

    control = np.ones_like(times)
    tight = {"rtol": 1e-7, "atol": 1e-7, "dense_output": True}
    for _ in range(25):
        u = CubicSpline(times, control)
        path = solve_ivp(states, (0, 10), [1e5, 100, 0, 0], args=(u,), **tight).sol
        costate = solve_ivp(adjoints, (10, 0), np.zeros(4), args=(u, path), **tight).sol(times)
        swept = simpson(path(times)[1] + effort * control**2, x=times)
        control += 0.12 * (np.clip(path(times)[1] * (costate[1] - costate[2]) / (2 * effort), 0, 3) - control)
    m = hc.models.get("adherence")
    found = hc.optimize(m, {"theta": (0, 3)}, 10, minimize=hc.integral(m["I"] + effort * m["theta"] ** 2), intervals=40)
    assert found.objective == pytest.approx(swept, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_of_convergence(sir, degree):
    m = sir()
    coarse = {1: 400, 2: 40, 3: 20}[degree]
    aim = hc.final("R") + hc.integral(m["u"] ** 2)
    options = {"minimize": aim, "control_intervals": 1, "degree": degree, "tolerance": 1, "starts": 1}
    errors = [
        hc.optimize(m, {"u": (0, 0.5)}, 40, intervals=n, **options).checks["state_error"] for n in (coarse, 2 * coarse)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree - 1, abs=0.25)


def test_the_size_of_the_population_changes_nothing(sir):
    small = lockdown(sir(1e3))
    large = lockdown(sir(1e9))
    assert small.table["u"].to_numpy() == pytest.approx(large.table["u"].to_numpy(), abs=1e-4)
    assert small.objective == pytest.approx(large.objective, rel=1e-7)


def test_shadow_price_and_more_budget(sir):
    less, middle, more = (lockdown(sir(), budget) for budget in (9.95, 10, 10.05))
    assert less.objective > middle.objective > more.objective
    assert middle.constraints["shadow_price"].iloc[0] == pytest.approx(
        (more.objective - less.objective) / 0.1, rel=5e-3
    )


def test_a_coarse_mesh_is_refined_until_the_path_holds_between_nodes(sir):
    m = sir()
    found = lockdown(m, intervals=10)
    again = hc.simulate(m, params=found.controls, times=np.linspace(0, 100, 2001)).table
    assert found.trusted
    assert found.intervals > 10
    assert 0.1 * (1 - 1e-4) < again["I"].max() < 0.1 * (1 + 3e-6)
    assert again["R"].iloc[-1] == pytest.approx(found.table["R"].iloc[-1], rel=1e-7)


def test_steps_on_a_coarser_grid_with_limited_change(sir):
    found = lockdown(sir(), control_intervals=10, kind="step", max_change={"u": 0.02})
    changes = found.table["u"].diff().abs()
    assert (changes[found.table.index % 10 != 0] < 1e-12).all()
    assert changes.max() == pytest.approx(0.2, abs=1e-6)
    assert found.checks["pontryagin_residual"] > 0.005


def test_mixed_constraint_and_a_jump_between_mesh_points():
    m = hc.Model("growth")
    u = m.parameter("u", 0)
    x = m.compartment("x", 1)
    most = m.parameter("most", hc.Curve([0, 0.33], [1, 2], "step"))
    m.flow(None, x, most * u)
    found = hc.optimize(m, {"u": (0, 10)}, 1, maximize=hc.final(x), subject_to=[hc.always(u <= x)], intervals=100)
    assert found.objective == pytest.approx(np.exp(0.33 + 2 * 0.67), rel=1e-4)


def test_several_starts_find_the_better_valley():
    m, _ = regulator()
    u = m["u"]
    aim = hc.integral((u**2 - 1) ** 2 + 0.3 * u)
    one, three = (hc.optimize(m, {"u": (-1.1, 3)}, 1, minimize=aim, intervals=2, starts=n) for n in (1, 3))
    assert three.objective == pytest.approx(min(three.optima))
    assert three.objective < 0 < one.objective


def test_infeasible_problem_names_the_constraint_and_the_nearest_value(sir):
    m = sir()
    limits = [hc.integral(m["u"]) <= 100, hc.final("R") <= 0.01]
    with pytest.raises(InfeasibleError, match=r"final\(R\) <= 0.01 cannot be met") as caught:
        hc.optimize(m, {"u": (0, 0.4)}, 50, minimize=hc.integral(m["u"]), subject_to=limits, intervals=20, starts=1)
    least = hc.simulate(m, 50, {"u": 0.4}).table["R"].iloc[-1]
    assert caught.value.nearest == {"final(R) <= 0.01": pytest.approx(least, rel=1e-4)}


def test_limit_broken_at_the_start(sir):
    m = sir()
    with pytest.raises(InfeasibleError, match="at the start"):
        hc.optimize(m, {"u": (0, 1)}, 10, minimize=hc.final("R"), subject_to=[hc.always(m["I"] <= 0.005)])


def test_a_problem_with_no_optimum_is_never_trusted():
    m, _ = regulator()
    with pytest.warns(hc.HivctlWarning, match="not to be trusted"):
        found = hc.optimize(m, {"u": (0, np.inf)}, 1, maximize=hc.final("x"), intervals=2, starts=1)
    assert "NOT TO BE TRUSTED" in repr(found)
    assert found.plot().get_suptitle() == "Not to be trusted"


def test_a_model_that_cannot_be_run_is_refused():
    m = hc.Model("explosion")
    x = m.compartment("x", 1)
    m.flow(None, x, (1 + m.parameter("u", 0)) * x**2)
    with pytest.raises(hc.SolverError, match="cannot be simulated"):
        hc.optimize(m, {"u": (0, 1)}, 2, minimize=hc.final(x), intervals=4)


def test_terms_add_subtract_and_scale():
    m, cost = regulator()
    aim = 5 - (np.float64(3) * cost - cost) / 4 + sum([hc.final(0.5), hc.integral(0.5)])
    found = hc.optimize(m, {"u": (-2, 2)}, 1, maximize=aim, intervals=20, starts=1)
    assert found.objective == pytest.approx(6 - np.tanh(1) / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": {"uu": (0, 1)}}, "Did you mean 'u'"),
        ({"controls": {"u": (1, 0)}}, "lowest, highest"),
        ({"maximize": hc.final("R")}, "one objective"),
        ({"minimize": 3}, "objective must be made of"),
        ({"minimize": hc.final(ca.SX.sym("I"))}, "not from model"),
        ({"minimize": hc.final("R", at=11)}, "must lie in order"),
        ({"subject_to": [ca.SX.sym("I") <= 1]}, "subject_to takes"),
        ({"params": {"u": 0.1}}, "is a control"),
        ({"until": -1}, "later than start"),
        ({"method": "colocation"}, "Did you mean 'collocation'"),
        ({"method": "shooting", "degree": 3}, "Leave it out"),
        ({"intervals": 0}, "whole number"),
        ({"max_change": {"beta": 1}}, "Unknown control"),
    ],
)
def test_bad_problems_are_refused(sir, change, message):
    with pytest.raises(hc.InputError, match=message):
        hc.optimize(sir(), **{"controls": {"u": (0, 1)}, "until": 10, "minimize": hc.final("R")} | change)


def test_a_chained_comparison_is_refused():
    with pytest.raises(hc.InputError, match="two constraints"):
        _ = 0 <= hc.integral("u") <= 1


def test_long_suppression_over_many_orders_of_magnitude(sir):
    m = sir(1e6)
    aim = hc.integral(m["I"] + 1e3 * m["u"] ** 2)
    options = {"minimize": aim, "params": {"beta": 1.0}, "intervals": 150}
    found = hc.optimize(m, {"u": (0, 1)}, 300, **options)
    assert found.trusted
    assert found.optima == pytest.approx([found.objective] * 3, rel=1e-6)
    more = hc.optimize(m, {"u": (0, 1)}, 300, **options | {"params": {"beta": 1.0, "I": 10_010}, "starts": 1})
    assert found.costates["I"].iloc[0] == pytest.approx((more.objective - found.objective) / 10, rel=2e-3)


def test_a_large_stiff_model_has_the_optimum_of_its_slow_part(sir):
    """People pass through a latent stage in a millionth of the run, in each of five identical towns."""
    slow = sir()
    m = hc.Model("latent")
    starts = {"S": 0.99, "E": 0, "I": 0.01, "R": 0}
    S, E, I, R = (m.compartment(name, start, infected=name in "EI") for name, start in starts.items())
    m.infection(S, E, 0.5 * (1 - m.parameter("u", 0)) * S * I / m.N)
    m.flow(E, I, 1e4 * E)
    m.flow(I, R, 0.25 * I)
    m = m.stratify("town", list("abcde"))
    options = {"controls": {"u": (0, 0.5)}, "until": 60, "intervals": 20, "starts": 1}
    found = hc.optimize(m, minimize=hc.final(m.total("R")) + hc.integral(0.05 * m["u"] ** 2), **options)
    expected = hc.optimize(slow, minimize=hc.final("R") + hc.integral(0.05 * slow["u"] ** 2), **options)
    assert found.trusted
    assert found.method == "condensed collocation"
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
