"""The figures of the analysis are labelled as a paper's are, and nothing in a flow diagram covers anything else."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from pytest import approx

import hivctl as hc
from hivctl.analysis import diagram


def random_dozen(seed):
    rng = np.random.default_rng(seed)
    m = hc.Model()
    x = [m.compartment(f"X{k}", 1, infected=k > 2) for k in range(12)]
    m.flow(None, x[0], m.parameter("Lambda", 1))
    m.infection(x[0], x[3], m.parameter("beta", 1) * x[0] * (x[3] + x[4]) / m.N)
    links = {(int(rng.integers(k)), k) for k in range(1, 12)} | {tuple(rng.choice(12, 2, False)) for _ in range(9)}
    for number, (source, target) in enumerate(sorted(links - {(0, 3)})):
        m.flow(x[source], x[target], m.parameter(f"gamma{number}", 1) * (1 - m["beta"] * (number % 4 == 0)) * x[source])
    for people in x:
        m.flow(people, None, m["Lambda"] * people)
    return m


@pytest.mark.parametrize(("seed", "width"), [(None, "single"), (1, "double"), (2, None)])
def test_a_dozen_compartments_have_a_rate_on_each_arrow_and_nothing_overlaps(eleven, seed, width):
    model = eleven if seed is None else random_dozen(seed)
    figure = diagram(model, width=width)
    renderer = FigureCanvasAgg(figure).get_renderer()
    (ax,) = figure.axes
    texts = [text.get_window_extent(renderer).padded(-1.5) for text in ax.texts]
    boxes = [patch.get_window_extent(renderer) for patch in ax.patches if isinstance(patch, FancyBboxPatch)]
    arrows = [p.get_path().transformed(ax.transData) for p in ax.patches if isinstance(p, FancyArrowPatch)]
    assert (len(boxes), len(arrows)) == (len(model.people), len(model.flows))
    assert len(texts) > len(boxes) + len(arrows)
    assert not any(a.overlaps(b) for a, b in combinations(boxes + texts[len(boxes) :], 2))
    points = np.vstack([curve(np.linspace(0, 1, 60)) for arrow in arrows for curve, _ in arrow.iter_bezier()])
    assert not any(area.count_contains(points[points.any(axis=1)]) for area in [*texts, *(b.padded(-1) for b in boxes)])
    assert all(figure.bbox.contains(*area.min) and figure.bbox.contains(*area.max) for area in texts)
    assert min(text.get_fontsize() for text in ax.texts) > 6


def test_figures_are_labelled_with_symbols_and_meanings():
    a = hc.analyze(hc.models.get("adherence"))
    figure = a.plot(width="single", titles=False)
    assert (figure.get_figwidth(), figure.get_suptitle()) == (3.35, "")
    assert r"$\theta$" in [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    assert "(b)" in figure.axes[1].get_title("left")
    assert a.sweep({"theta": (0, 1)}).plot().axes[0].get_xlabel() == a.model.label("theta")
    assert r"$\theta$" in [text.get_text() for text in a.diagram().axes[0].texts]


def test_figures_go_on_the_users_axes(seir):
    a = hc.analyze(seir)
    figure = Figure()
    axes = figure.subplots(2, 2).ravel()
    found = [a.plot(ax=axes[:2]), a.diagram(ax=axes[2]), a.sensitivity(samples=32, seed=1).plot(axes[3])]
    assert found == [figure] * 3
    assert all(ax.has_data() for ax in axes)


def test_a_bifurcation_is_drawn_against_r0_and_saved(leaky_vaccine, tmp_path):
    b = hc.bifurcation(leaky_vaccine, "sigma", (0.05, 0.25))
    again = hc.load(hc.save(b, tmp_path / "out"))
    assert (repr(again), again.to_dict()) == (repr(b), b.to_dict())
    assert again.states.equals(b.states)
    (fold,) = (line for line in again.plot(against="r0").axes[0].lines if line.get_label() == "Fold")
    assert fold.get_xydata()[0] == approx([0.831492, 10.72893], rel=1e-5)
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("<img") == 2
