"""Afassinou, chapters 3 and 4: awareness and efficacy of PrEP."""

from hivctl.base import unknown
from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, RATE, SHARE
from hivctl.models._sia import THESIS

# The figures' captions do not follow from Table 4.1. They follow from other values of delta and rho1.
_VALUES = {"captions": (0.4, 0.6, "inferred"), "table": (0.04, 0.7, "printed")}


def prep_awareness(values: str = "captions") -> Model:
    if values not in _VALUES:
        raise unknown("set of values", values, _VALUES)
    death, progression, basis = _VALUES[values]
    m = Model("prep-awareness", title="Awareness and efficacy of PrEP", source=f"{THESIS}, chapters 3 and 4.")
    pi = m.parameter("pi", 1e4, "recruitment", **INFLOW, source="printed")
    c = m.parameter("c", 4, "partners acquired", **RATE, source="printed")
    mu = m.parameter("mu", 0.02, "natural death", **RATE, source="printed")
    delta = m.parameter("delta", death, "death from AIDS", **RATE, source=basis)
    rho1 = m.parameter("rho1", progression, "progression to AIDS from I", **RATE, source=basis)
    rho2 = m.parameter("rho2", 0.6, "progression to AIDS from I_p", **RATE, source="printed")
    eta1 = m.parameter("eta1", 0.4, "chance of transmission from I", **SHARE, source="printed")
    eta2 = m.parameter("eta2", 0.04, "chance of transmission from I_p", **SHARE, source="printed")
    eta3 = m.parameter("eta3", 0.3, "chance of transmission from A", **SHARE, source="printed")
    gamma = m.parameter("gamma", 0.35, "awareness and uptake of PrEP", unit="per year", bounds=(0, 1), source="printed")
    sigma = m.parameter("sigma", 0.35, "efficacy of PrEP", **SHARE, source="printed")

    S = m.compartment("S", 5e5, "susceptible")
    S_p = m.compartment("S_p", 0, "susceptible, on PrEP")
    I = m.compartment("I", 1, "infected", infected=True)
    I_p = m.compartment("I_p", 1000, "infected while on PrEP", infected=True)
    A = m.compartment("A", 0, "with AIDS", infected=True)

    foi = m.output("foi", c * (eta1 * I + eta2 * I_p + eta3 * A) / m.N)
    m.flow(None, S, pi)
    m.flow(S, S_p, gamma * S)
    m.infection(S, I, (1 - gamma) * foi * S)
    m.infection(S_p, I_p, (1 - sigma) * foi * S_p)
    m.flow(I, A, rho1 * I)
    m.flow(I_p, A, rho2 * I_p)
    m.flow(A, None, delta * A)
    for people in (S, S_p, I, I_p, A):
        m.flow(people, None, mu * people)

    m.declare(on_prep=S_p, aids=A, transmission=c, recruitment=pi, mortality=mu, progression=[rho1, rho2], prep=gamma)
    return m
