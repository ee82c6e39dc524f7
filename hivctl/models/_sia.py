"""Afassinou, chapter 2: the basic model, with constant recruitment or with births."""

from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, RATE, SHARE

THESIS = "Afassinou, Mathematical analysis of pre-exposure prophylaxis on HIV infection (MSc thesis, UKZN)"


def sia() -> Model:
    m = _shared("sia", "Susceptible, infected and AIDS, with constant recruitment")
    pi = m.parameter("pi", 1e5, "recruitment", **INFLOW, source="printed")
    delta = m.parameter("delta", 0.04, "death from AIDS", **RATE, source="printed")
    m.flow(None, "S", pi)
    m.flow("A", None, delta * m["A"])
    m.declare(recruitment=pi)
    return m


def sia_births() -> Model:
    m = _shared("sia-births", "Susceptible, infected and AIDS, with births and no deaths from AIDS")
    b = m.parameter("b", 0.03, "birth", **RATE, source="assumed")
    m.flow(None, "S", b * m.N)
    m.declare(recruitment=b)
    return m


def _shared(name: str, title: str) -> Model:
    m = Model(name, title=title, source=f"{THESIS}, chapter 2. Start values are assumed.")
    c = m.parameter("c", 4, "partners acquired", **RATE, source="assumed")
    eta1 = m.parameter("eta1", 0.4, "chance of transmission from I", **SHARE, source="assumed")
    eta2 = m.parameter("eta2", 0.3, "chance of transmission from A", **SHARE, source="assumed")
    rho1 = m.parameter("rho1", 0.6, "progression to AIDS", **RATE, source="printed")
    mu = m.parameter("mu", 0.03, "natural death", **RATE, source="printed")

    S = m.compartment("S", 3e6, "susceptible")
    I = m.compartment("I", 1000, "infected", infected=True)
    A = m.compartment("A", 0, "with AIDS", infected=True)

    foi = m.output("foi", c * (eta1 * I + eta2 * A) / m.N)
    m.infection(S, I, foi * S)
    m.flow(I, A, rho1 * I)
    for people in (S, I, A):
        m.flow(people, None, mu * people)

    m.declare(aids=A, transmission=c, mortality=mu, progression=rho1)
    return m
