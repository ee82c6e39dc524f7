"""Oriedo, Lawi and Bonyo (2023): PrEP and condoms together. The paper has one table of numbers and no plots."""

from _paper import Paper

import hivctl as hc

paper = Paper("oriedo2023")
m = hc.models.get("dual-protection")
a = hc.analyze(m)
paper.save("figure-1", a.diagram(width="single"))
paper.save("table-3", a.plot(width="double"))
paper.write_up(a, 60)

rounding = "The paper prints no parameter values, and those inferred from this table are not exact."
for name, printed, why in [
    ("delta", "-0.36986", ""),
    ("phi1", "-0.041095", "R0 holds delta and phi1 only as a product. The size printed is that for 1 - phi1."),
    ("phi2", "-0.11111", ""),
    ("gamma3", "-0.27182", ""),
    ("beta1", "0.72345", ""),
    ("beta2", "0.27654", ""),
    ("alpha", "-0.40225", rounding),
    ("gamma2", "-0.05123", "The printed formula has a stray logarithm. The four rates' elasticities must sum to -1."),
    ("mu", "-0.02969", rounding),
]:
    paper.compare(f"Table 3: elasticity to {name}", printed, a.elasticities[name], why)
paper.compare("Theorem 3.4: the endemic state", "endemic, stable", a.equilibria[-1].label)

with paper.figure("levers", 1, 2) as (left, right):
    a.sweep({"phi1": (0, 1), "phi2": (0, 1)}).plot(left)
    hc.bifurcation(m, "phi2", (0, 1)).plot(right, against="r0")

# Beyond the paper: three levers share one budget of effort, whose cost rises with the square of each.
effort = m["phi1"] ** 2 + 4 * m["phi2"] ** 2 + m["alpha"] ** 2
levers = {"phi1": (0, 0.9), "phi2": (0, 0.9), "alpha": (0, 1)}
paper.schedule(m, levers, 30, "new_infections", hc.integral(effort) <= 30)
paper.finish()
