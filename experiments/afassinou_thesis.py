"""Afassinou's MSc thesis: the basic model of chapter 2, and awareness and efficacy of PrEP in chapters 3 and 4."""

import numpy as np
from _paper import Paper

import hivctl as hc

paper = Paper("afassinou-thesis")
sia = hc.models.get("sia")
m = hc.models.get("prep-awareness")
paper.save("figure-2.1", hc.analyze(sia).diagram(width="single"))
analysis = hc.analyze(m)
paper.save("figure-3.1", analysis.diagram(width="single"))
paper.write_up(analysis, 60)

basic = hc.bifurcation(sia, "c", (0.02, 2))
with paper.figure("figures-2.2-and-2.3", 1, 3) as axes:
    for ax, name in zip(axes, sia.compartments, strict=True):
        basic.plot(ax, against="r0", show=name, titles=False)
paper.compare("Figure 2.3: direction", "forward", basic.direction)
basic_analysis = hc.analyze(sia)
paper.latex.append(basic_analysis.symbolic.latex().replace("{aligned}", "{align*}"))
saturated = float(basic_analysis.symbolic.endemic["I"].subs(basic_analysis.values | {"c": 1e9}))
paper.compare("Equation 2.72: I for large R0", f"{1e5 / (0.03 + 0.6):.0f}", saturated)

# The model's default values are those from which the captions follow: delta 0.4 and rho1 0.6.
table = hc.analyze(hc.models.get("prep-awareness", values="table"), {"gamma": 0, "sigma": 0})
paper.compare("Figure 4.1: R0 from Table 4.1", "5.34", table.r0, "The captions use delta 0.4 and rho1 0.6.")
captions = {
    "4.1": (0, 0, "5.34", "3.22", "1.00", "5.34"),
    "4.2": (0.35, 0.35, "3.47", "1.97", "0.054", "2.63"),
    "4.3": (0.35, 0.85, "3.47", "0.45", "0.054", "0.61"),
    "4.4": (0.85, 0.35, "0.80", "1.95", "0.022", "1.93"),
    "4.5": (0.85, 0.85, "0.80", "0.45", "0.022", "0.46"),
}


def group_number(params, group):
    """R0 were everyone in one group, and that group's share of the disease-free population."""
    a = hc.analyze(m, params)
    share = a.equilibria[0].state[group] / sum(a.equilibria[0].state.values())
    return a.r0_by_group[group] / share, share


with paper.figure("figures-4.1-to-4.6", 2, 3) as axes:
    for ax, (figure, (gamma, sigma, *printed)) in zip(axes, captions.items(), strict=False):
        params = {"gamma": gamma, "sigma": sigma}
        label = rf"$\gamma = {gamma}$, $\sigma = {sigma}$"
        r1, kappa = group_number(params, "S")
        r2, _ = group_number({"sigma": sigma}, "S_p")
        computed = {"R1": r1, "R2": r2, "kappa": kappa, "R0": hc.analyze(m, params).r0}
        for (name, value), text in zip(computed.items(), printed, strict=True):
            paper.compare(f"Figure {figure}: {name}", text, value, "It follows from neither set of values.")
        paper.trajectories(ax, m, 60, params, f"{figure}: {label}")
        axes[5].plot(hc.simulate(m, params=params, times=np.linspace(0, 60, 241)).table["foi"], label=label)
    axes[5].set(title="4.6", xlabel=m.label("time"), ylabel="Force of infection (per year)", ylim=(None, 2.2))
paper.save("figure-4.7", analysis.sweep({"gamma": (0, 1), "sigma": (0, 1)}).plot(width="single"))

why = "The centre-manifold sum behind Theorem 3.2.5 leaves out the terms in S and S_p."
with paper.figure("backward-bifurcation", 1, 2) as axes:
    for ax, params in zip(axes, ({"gamma": 0.35, "sigma": 0.85}, {"gamma": 0.1, "sigma": 0.95}), strict=True):
        b = hc.bifurcation(m, "c", (3, 8), params)
        label = "gamma {gamma}, sigma {sigma}".format(**params)
        b.plot(ax, against="r0")
        ax.set_title(r"$\gamma = {gamma}$, $\sigma = {sigma}$".format(**params))
        paper.compare(f"Section 3.2.6: direction at {label}", "forward", b.direction, why)
        a = float(analysis.symbolic.a.subs(analysis.values | params))
        paper.compare(f"Theorem 3.2.5: sign of a at {label}", "negative", "negative" if a < 0 else "positive", why)
hc.save(b, paper.folder / "bifurcation", force=True)
lasting = [e for e in hc.analyze(m, {"gamma": 0.1, "sigma": 0.95}).equilibria if e.endemic and e.stable]
why = "Condition H2 fails, and at gamma 0.1 and sigma 0.95 an epidemic can last with R0 at 0.9278."
paper.compare("Theorem 3.2.3: stable endemic states with R0 < 1", "0", str(len(lasting)), why)

# Beyond the thesis: when to spend a fixed effort on awareness.
budget = hc.integral(m["gamma"] ** 2) <= 30 * 0.35**2
paper.schedule(m, {"gamma": (0, 0.95)}, 30, "new_infections", budget, params={"sigma": 0.85})
paper.finish()
