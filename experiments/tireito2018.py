"""Tireito, Lawi and Okaka (2018): adherence to treatment."""

import numpy as np
from _paper import Paper
from scipy.integrate import cumulative_trapezoid

import hivctl as hc

paper = Paper("tireito2018")
m = hc.models.get("adherence")
m.output("new_aids_cases", m["nu"] * m["I"] + m["gamma"] * m["T"], "new AIDS cases", unit="per year")
a = hc.analyze(m)
paper.save("figure-1", a.diagram(width="single"))
paper.write_up(a, 60)

table_2 = hc.analyze(m, {"theta": 0.00333, "nu": 0.01562, "mu": 0.0125})
paper.save("table-2", table_2.plot(width="double"))
for name, text in {"c": "1.0000", "beta": "1.0000", "theta": "-0.1059", "nu": "-0.3975", "mu": "-0.4967"}.items():
    paper.compare(f"Table 2: elasticity to {name}", text, table_2.elasticities[name], "The two are swapped.")

paper.compare("Theorem 4.1: condition H2", "holds", "holds" if a.checks["H2"].holds else "fails")
paper.compare("The endemic state", "endemic, stable", a.equilibria[-1].label)
for label, found in (("", a), (" with d = 0", hc.analyze(m, {"d": 0}))):
    paper.global_stability(f"Theorem 6.1{label}", found)
    for name, text in (("S", "45643.8"), ("I", "3262.2")):
        why = "The printed formula takes N = Lambda/mu, which holds only without deaths from AIDS."
        paper.compare(f"Endemic {name} by the printed formula{label}", text, found.equilibria[-1].state[name], why)

# The text ties non-adherence to treatment. The captions give no values, so those of theta are ours.
tied = {"gamma": 1 - m["theta"]}
years = np.linspace(0, 60, 601)
with paper.figure("figures-2-and-3", 1, 2) as (left, right):
    paper.trajectories(left, m, 60, tied | {"theta": 0.1}, r"2: poor adherence ($\theta$ = 0.1)")
    for theta in (0.1, 0.333, 0.6, 0.9):
        cases = hc.simulate(m, params=tied | {"theta": theta}, times=years).table["new_aids_cases"]
        right.plot(years, cumulative_trapezoid(cases, years, initial=0), label=rf"$\theta$ = {theta}")
    right.set(title="3", xlabel=m.label("time"), ylabel="Cumulative AIDS cases")

# Beyond the paper. Adherence has no effect on R0 here, so the goal is fewer cases of AIDS.
effort = m["theta"] ** 2 + 10 * (0.2 - m["gamma"]) ** 2
levers = {"theta": (0, 1), "gamma": (0.004, 0.2)}
paper.schedule(m, levers, 30, "new_aids_cases", hc.integral(effort) <= 12, unused={"gamma": 0.2})
paper.finish()
