"""Odebiyi and others (2024): PrEP with drop-off, screening and treatment."""

import numpy as np
from _paper import Paper

import hivctl as hc

paper = Paper("odebiyi2024")
m = hc.models.get("prep-screening")
a = hc.analyze(m)
paper.save("flow-diagram", a.diagram(width="single"))
paper.save("figure-3.1", a.plot(width="double"))
paper.write_up(a, 40)
paper.global_stability("Theorem 5", a)

printed = {"beta": "1.0000", "pi": "1.0000", "mu": "-0.70007719", "delta": "-0.00031059", "d": "-0.0015529"}
printed |= {"sigma": "-0.2797202", "theta": "-0.01833895", "eta": "0.002640"}
for name, text in printed.items():
    paper.compare(f"Table 2: {name}", text, a.elasticities[name], "The printed values follow from mu 0.5, not 0.02.")
# With no PrEP and recruitment that keeps pace with deaths, the susceptible population does not move with mu.
as_computed = hc.analyze(m, {"mu": 0.5}).elasticities
as_computed["mu"] = hc.analyze(m, {"mu": 0.5, "alpha": 0, "pi": 600 * m["mu"]}).elasticities["mu"]
for name, text in printed.items():
    paper.compare(f"Table 2 at mu 0.5: {name}{', S0 fixed' if name == 'mu' else ''}", text, as_computed[name])

effect = "raises" if a.elasticities["epsilon"] > 0 else "lowers"
paper.compare("Effect of epsilon on R0", "lowers", effect, "Those who leave PrEP are susceptible again.")
for label, found in (("", a), (" with no PrEP", hc.analyze(m, {"alpha": 0}))):
    why = "The proof takes S0 = pi/mu, true only with no PrEP. That leaves global stability unproved, not refuted."
    paper.compare(f"Theorem 7: condition H2{label}", "holds", "holds" if found.checks["H2"].holds else "fails", why)

# The captions give no ranges, so these run from a fifth of each value to twice it.
pairs = ["pi beta", "delta sigma", "sigma theta", "alpha epsilon", "epsilon beta", "theta beta", "epsilon pi"]
with paper.figure("figures-3.2-to-3.8", 3, 3) as axes:
    for number, (ax, pair) in enumerate(zip(axes, pairs, strict=False), 2):
        a.sweep({name: (a.values[name] / 5, 2 * a.values[name]) for name in pair.split()}, points=41).plot(ax)
        ax.set_title(f"3.{number}")

below = {"beta": 0.5 * a.threshold("beta")}
with paper.figure("figures-3.9-to-3.11", 1, 3) as axes:
    for ax, (title, fixed, varied, values, shown) in zip(
        axes,
        [
            (r"3.9: $\mathcal{R}_0$ = 0.5", below, "I1", (100, 500, 1500, 3000), "I1"),
            ("3.10", {}, "epsilon", (0.05, 0.1, 0.3, 0.6), "V"),
            ("3.11", {}, "alpha", (0.1, 0.5, 1, 2), "I1"),
        ],
        strict=True,
    ):
        for value in values:
            run = hc.simulate(m, params=fixed | {varied: value}, times=np.linspace(0, 40, 401)).table
            ax.plot(run[shown], label=f"{m.label(varied, short=True)} = {value}")
        ax.set(title=title, xlabel=m.label("time"), ylabel=m.label(shown))

# Beyond the paper: PrEP, screening and treatment share one budget of effort.
levers = {"alpha": (0, 3), "theta": (0, 3), "sigma": (0, 3)}
effort = sum(m[name] ** 2 for name in levers)
paper.schedule(m, levers, 20, "new_infections", hc.integral(effort) <= 40)
paper.finish()
