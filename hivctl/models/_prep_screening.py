"""Odebiyi and others (2024): PrEP with drop-off, screening and treatment."""

from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, MASS_ACTION, RATE, RATIO, SHARE


def prep_screening() -> Model:
    m = Model(
        "prep-screening",
        title="PrEP with drop-off, screening and treatment",
        source="Odebiyi and others (2024), doi:10.54660/.IJMRGE.2024.5.6.1130-1150. Start values are assumed.",
    )
    pi = m.parameter("pi", 300, "recruitment", **INFLOW, source="printed")
    beta = m.parameter("beta", 0.0009, "transmission", **MASS_ACTION, source="printed")
    eta = m.parameter("eta", 0.3, "infectiousness of I2 relative to I1", **RATIO, source="printed")
    mu = m.parameter("mu", 0.02, "natural death", **RATE, source="printed")
    alpha = m.parameter("alpha", 0.5, "starting PrEP", **RATE, source="assumed")
    epsilon = m.parameter("epsilon", 0.1, "stopping PrEP", **RATE, source="assumed")
    theta = m.parameter("theta", 0.015, "diagnosis by screening", **RATE, source="printed")
    sigma = m.parameter("sigma", 0.2, "starting treatment from I1", **RATE, source="printed")
    delta = m.parameter("delta", 0.2, "leaving I2 for treatment or AIDS", **RATE, source="printed")
    n = m.parameter("n", 0.5, "share of those leaving I2 who are treated", **SHARE, source="assumed")
    omega = m.parameter("omega", 0.05, "progression to AIDS, treated", **RATE, source="assumed")
    d = m.parameter("d", 1.0, "death from HIV, in I2 and A", **RATE, source="printed")

    S = m.compartment("S", 3000, "susceptible")
    V = m.compartment("V", 12000, "on PrEP")
    I1 = m.compartment("I1", 10, "infected, without symptoms", infected=True)
    I2 = m.compartment("I2", 0, "diagnosed, with symptoms", infected=True)
    T = m.compartment("T", 0, "on treatment", infected=True)
    A = m.compartment("A", 0, "with AIDS", infected=True)

    foi = m.output("foi", beta * (I1 + eta * I2))
    m.flow(None, S, pi)
    m.flow(S, V, alpha * S)
    m.flow(V, S, epsilon * V)
    m.infection(S, I1, foi * S)
    m.flow(I1, I2, theta * I1)
    m.flow(I1, T, sigma * I1)
    m.flow(I2, T, n * delta * I2)
    m.flow(I2, A, (1 - n) * delta * I2)
    m.flow(T, A, omega * T)
    for people in (I2, A):
        m.flow(people, None, d * people)
    for people in (S, V, I1, I2, T, A):
        m.flow(people, None, mu * people)

    m.declare(on_prep=V, diagnosed=[I2, A], on_art=T, aids=A, transmission=beta, recruitment=pi, mortality=mu)
    m.declare(prep=alpha, testing=theta, treatment=sigma)
    return m
