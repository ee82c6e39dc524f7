"""Every figure of a run, a fit or an estimate takes the same options, and speaks in the model's own labels."""

import pytest
from matplotlib.figure import Figure

import hivctl as hc


@pytest.fixture(scope="module")
def plots():
    """Each plot, and its number of panels."""
    m = hc.Model("decay", time_unit="years")
    X = m.compartment("X", 100, "survivors")
    m.flow(X, None, m.parameter("mu", 0.3, "death rate", unit="per year") * X)
    seen = hc.Series("X", [1, 2, 3, 4], [75, 54, 41, 30], hc.noise.LogNormal(0.1))
    fit = hc.fit(m, seen, {"mu": hc.priors.LogNormal(-1, 1), "X": hc.priors.LogNormal(4.6, 1)}, seed=1, min_ess=100)
    found = hc.estimate(m, seen, {"mu": (0.01, 2), "X": (10, 1000)}, starts=4)
    return {
        "run": (hc.simulate(m, 4).plot, 1, "Time (years)"),
        "check": (fit.plot, 1, "Survivors, $X$"),
        "trace": (fit.plot_trace, 2, r"$\mu$"),
        "corner": (fit.plot_corner, 4, r"$\mu$"),
        "estimate": (found.plot, 1, "Time (years)"),
        "profiles": (found.plot_profiles, 2, r"Death rate, $\mu$ (per year)"),
        "profile": (found.profile("mu").plot, 1, r"Death rate, $\mu$ (per year)"),
    }


@pytest.mark.parametrize("name", ["run", "check", "trace", "corner", "estimate", "profiles", "profile"])
def test_a_plot_fits_a_column_or_the_users_axes(plots, name):
    plot, count, label = plots[name]
    figure = plot(width="single", titles=False)
    assert figure.get_figwidth() == pytest.approx(85 / 25.4, abs=0.01)
    assert not figure.get_suptitle()
    own = Figure()
    assert plot(ax=own.subplots(1, count)) is own
    assert label in [text for ax in own.axes for text in (ax.get_xlabel(), ax.get_ylabel())]


def test_a_run_shows_totals_of_strata_and_puts_a_list_on_one_panel(school):
    run = hc.simulate(school["model"].stratify("house", ["north", "south"]), 5)
    assert [ax.get_ylabel() for ax in run.plot().axes] == ["$S$", "$I$", "$R$"]
    together, alone = run.plot(["S", "I"], "R_north").axes
    assert [text.get_text() for text in together.get_legend().texts] == ["$S$", "$I$"]
    assert alone.lines[0].get_ydata() == pytest.approx(run.table["R"] / 2)


def test_an_ensemble_labels_xarrays_plots():
    runs = hc.ensemble(hc.models.get("cascade"), {"beta": [0.2, 0.3]}, 3, ["prevalence"])
    ax = Figure().subplots()
    runs["prevalence"].isel(draw=0).plot(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (years)", "HIV prevalence")
