"""The options that every plot takes, and the labels that a model gives."""

import io
import pickle

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import hivctl as hc
from hivctl.base import Panels, wrapped


@pytest.fixture(scope="module")
def run():
    return hc.simulate(hc.models.get("prep-screening"), until=20, outputs=["plhiv"])


def test_panels_are_lettered_and_labelled_by_meaning_symbol_and_unit(run):
    first, second = run.plot("S", "plhiv").axes
    assert [ax.get_title("left").count(f"({letter})") for ax, letter in ((first, "a"), (second, "b"))] == [1, 1]
    assert (first.get_xlabel(), first.get_ylabel()) == ("Time (years)", "Susceptible, $S$")
    assert second.get_ylabel() == "People with HIV"
    assert not run.plot("S", "plhiv", letters=False).axes[0].get_title("left")


@pytest.mark.parametrize(("width", "millimetres"), [("single", 85), ("double", 178), (5, 127)])
def test_a_figure_for_print_has_its_width_and_legible_text_within_it(run, width, millimetres):
    fig = run.plot("S", "I1", "I2", width=width)
    document = io.BytesIO()
    fig.savefig(document, format="pdf")
    assert fig.get_figwidth() * 25.4 == pytest.approx(millimetres, abs=0.5)
    assert b"/Type3" not in document.getvalue()
    assert {text.get_fontsize() for text in fig.findobj(Text) if text.get_text()} <= {7, 8}
    assert fig.get_tightbbox().width <= fig.get_figwidth()


def test_a_plot_draws_on_the_users_axes(run):
    fig = Figure()
    axes = fig.subplots(1, 2)
    assert run.plot("S", "A", ax=axes) is fig
    assert list(axes[1].lines[0].get_ydata()) == list(run.table["A"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ax": Figure().subplots()}, "2 panels, and ax has 1"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"ax": Figure().subplots(2), "width": 3}, "only one"),
        ({"width": "singel"}, "single"),
        ({"title": False}, "titles"),
    ],
)
def test_bad_options_are_named(run, options, message):
    with pytest.raises(hc.InputError, match=message):
        run.plot("S", "A", **options)


def test_leaving_titles_off_keeps_a_warning():
    assert Panels(titles=False).finish("Chains").get_suptitle() == ""
    assert Panels(titles=False).finish("Chains", warning="not converged").get_suptitle() == "not converged"


def test_wrapping_keeps_a_formula_whole():
    assert wrapped(r"Cost in \$ of testing, $a + b$", 12) == "Cost in \\$\nof testing,\n$a + b$"


def test_a_stored_model_keeps_its_labels():
    m = hc.Model(time_unit="days")
    m.parameter("beta1", 1, "transmission", unit="per day")
    m.parameter("drop_out", 1)
    m.output("cases", m.compartment("I"), "reported cases", unit="thousands")
    m = pickle.loads(pickle.dumps(m))
    assert m.label("time") == "Time (days)"
    assert m.label("beta1") == r"Transmission, $\beta_{1}$ (per day)"
    assert m.label("beta1", short=True) == r"$\beta_{1}$"
    assert m.label("drop_out") == "Drop out"
    assert m.label("cases") == "Reported cases (thousands)"
