"""Tireito, Lawi and Okaka (2018): adherence to ART. Only the untreated transmit."""

from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, RATE, SHARE


def adherence() -> Model:
    m = Model(
        "adherence",
        title="Antiretroviral treatment with imperfect adherence",
        source="Tireito, Lawi and Okaka (2018), doi:10.9734/ARJOM/2018/42830. Start values are assumed.",
    )
    Lambda = m.parameter("Lambda", 2258, "recruitment", **INFLOW, source="printed")
    beta = m.parameter("beta", 0.5, "chance of transmission", **SHARE, source="assumed (printed: 0.011 to 0.95)")
    c = m.parameter("c", 3, "partners acquired", **RATE, source="printed")
    mu = m.parameter("mu", 0.01562, "natural death", **RATE, source="printed")
    theta = m.parameter("theta", 0.333, "starting treatment", **RATE, source="printed")
    delta = m.parameter("delta", 0.01562, "starting treatment with AIDS", **RATE, source="printed")
    gamma = m.parameter("gamma", 0.004, "failure of treatment through non-adherence", **RATE, source="printed")
    d = m.parameter("d", 0.0013, "death from AIDS", **RATE, source="printed")
    nu = m.parameter("nu", 0.125, "progression to AIDS", **RATE, source="printed")

    S = m.compartment("S", 1e5, "susceptible")
    I = m.compartment("I", 100, "infected, untreated", infected=True)
    T = m.compartment("T", 0, "on treatment", infected=True)
    A = m.compartment("A", 0, "with AIDS", infected=True)

    foi = m.output("foi", beta * c * I / m.N)
    m.flow(None, S, Lambda)
    m.infection(S, I, foi * S)
    m.flow(I, T, theta * I)
    m.flow(I, A, nu * I)
    m.flow(A, T, delta * A)
    m.flow(T, A, gamma * T)
    m.flow(A, None, d * A)
    for people in (S, I, T, A):
        m.flow(people, None, mu * people)

    m.declare(on_art=T, aids=A, transmission=c, recruitment=Lambda, mortality=mu, progression=nu)
    m.declare(treatment=theta, adherence=gamma)
    return m
