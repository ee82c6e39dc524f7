"""Kosgei (2022): treatment under interference from war or economic shock."""

from _paper import Paper

import hivctl as hc

paper = Paper("kosgei2022")
m = hc.models.get("interference")
a = hc.analyze(m)
paper.save("flow-diagram", a.diagram(width="single"))
paper.save("table-3", a.plot(width="double"))
paper.write_up(a, 60)
paper.global_stability("Theorem 3.6", a)

printed = {"mu": "-1.1385", "omega": "1.1031", "Lambda": "1.0000", "beta_max": "1.0000", "epsilon": "0.9651"}
printed |= {"K": "-0.6894", "theta": "-0.5520", "rho2": "-0.3001", "rho1": "-0.2724", "sigma": "0.2631"}
for name, text in (printed | {"eta": "0.1324"}).items():
    paper.compare(f"Table 3: elasticity to {name}", text, a.elasticities[name])

with paper.figure("figures-3-and-4", 1, 2) as axes:
    for ax, (figure, beta_max, text) in zip(axes, [(3, 2e-8, "0.4473"), (4, 8.5e-8, "1.9010")], strict=True):
        paper.compare(f"Figure {figure}: R0", text, hc.analyze(m, {"beta_max": beta_max}).r0)
        paper.trajectories(ax, m, 300, {"beta_max": beta_max}, rf"{figure}: $\mathcal{{R}}_0$ = {text}")

dropout = (0.02, 0.32, 0.62, 0.92)
with paper.figure("figures-5-to-10", 2, 3) as axes:
    for ax, (title, along, fixed, varied, values) in zip(
        axes,
        [
            ("5", "omega", {}, "eta", (0.02, 0.18, 0.34, 0.5)),
            (r"6: $\eta$ = 0.04", "omega", {}, "sigma", dropout),
            (r"7: $\eta$ = 0.45", "omega", {"eta": 0.45}, "sigma", dropout),
            ("8", "theta", {"beta_max": 4e-8}, "eta", (0.01, 0.1, 0.2, 0.4)),
        ],
        strict=False,
    ):
        for value in values:
            label = f"{m.label(varied, short=True)} = {value}"
            hc.analyze(m, fixed | {varied: value}).sweep({along: (0, 1)}).plot(ax, label=label)
        ax.set_title(title)
    hc.analyze(m, {"theta": 0.4, "beta_max": 8e-8}).sweep({"omega": (0, 1), "sigma": (0, 1)}).plot(axes[4])
    hc.analyze(m, {"omega": 0.03}).sweep({"theta": (0, 1), "sigma": (0, 1)}).plot(axes[5])
    axes[4].set_title("9")
    axes[5].set_title("10")

for eta, text in ((0.01, "0.45"), (0.1, "0.75"), (0.4, "none")):
    theta = hc.analyze(m, {"beta_max": 4e-8, "eta": eta}).threshold("theta")
    paper.compare(f"Figure 8: theta for R0 = 1 at eta {eta}", text, theta or "none", "It is read off the plot.")

# Beyond the paper: treatment and retention around a five-year shock, for a fixed effort.
shock = hc.Curve([0, 10, 15], [0.2, 0.7, 0.2], kind="step")
effort = m["theta"] ** 2 + 100 * (0.1 - m["sigma"]) ** 2
levers = {"theta": (0.1, 2), "sigma": (0.01, 0.1)}
budget = hc.integral(effort) <= 30 * (0.6**2 + 100 * 0.04**2)
paper.schedule(m, levers, 30, "new_infections", budget, params={"omega": shock}, unused={"sigma": 0.1})
paper.finish()
