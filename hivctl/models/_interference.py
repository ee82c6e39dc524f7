"""Kosgei (2022): treatment in a time of war or economic shock."""

import casadi as ca

from hivctl.base import unknown
from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, MASS_ACTION, RATE, RATIO, SHARE


def interference(contact: str = "logistic") -> Model:
    m = Model(
        "interference",
        title="Treatment under interference from war or economic shock",
        source="Kosgei (2022), doi:10.9734/JAMCS/2022/v37i430447.",
    )
    Lambda = m.parameter("Lambda", 364000, "recruitment", **INFLOW, source="printed")
    mu = m.parameter("mu", 1 / 63, "natural death", **RATE, source="printed")
    omega = m.parameter("omega", 0.2, "level of interference", **SHARE, source="printed")
    theta = m.parameter("theta", 0.6, "starting treatment", **RATE, source="printed")
    sigma = m.parameter("sigma", 0.06, "dropping out of treatment", **RATE, source="printed")
    eta = m.parameter("eta", 0.04, "infectiousness of T relative to I", **RATIO, source="printed")
    rho1 = m.parameter("rho1", 0.1, "progression to AIDS, untreated", **RATE, source="printed")
    rho2 = m.parameter("rho2", 0.05, "progression to AIDS, treated", **RATE, source="printed")
    delta = m.parameter("delta", 0.09, "death from AIDS", **RATE, source="printed")
    beta_max = m.parameter("beta_max", 8.5e-8, "scale of the contact rate", **MASS_ACTION, source="printed")

    S = m.compartment("S", 12e6, "susceptible")
    I = m.compartment("I", 650000, "infected, untreated", infected=True)
    T = m.compartment("T", 5.5e6, "on treatment", infected=True)
    A = m.compartment("A", 50000, "with AIDS", infected=True)

    foi = m.output("foi", _contact_rate(m, contact, beta_max, omega) * (I + eta * T))
    m.flow(None, S, Lambda)
    m.infection(S, I, foi * S)
    m.flow(I, T, (1 - omega) * theta * I)
    m.flow(T, I, sigma * T)
    m.flow(I, A, rho1 * I)
    m.flow(T, A, rho2 * T)
    m.flow(A, None, delta * A)
    for people in (S, I, T, A):
        m.flow(people, None, mu * people)

    m.declare(on_art=T, aids=A, recruitment=Lambda, mortality=mu, progression=[rho1, rho2], disruption=omega)
    m.declare(transmission=[beta_max, "epsilon"] if contact == "linear" else beta_max)
    m.declare(treatment=theta, adherence=sigma)
    return m


def _contact_rate(m: Model, form: str, beta_max: ca.SX, omega: ca.SX) -> ca.SX:
    """The paper lists three forms and uses the logistic. The exponential rises only if epsilon is negative."""
    meaning = "response of the contact rate to interference"
    if form == "logistic":
        K = m.parameter("K", 9, "how far the contact rate lies below its ceiling", **RATIO, source="printed")
        epsilon = m.parameter("epsilon", 7, meaning, unit="ratio", source="printed")
        return beta_max / (1 + K * ca.exp(-epsilon * omega))
    if form == "linear":
        return beta_max + m.parameter("epsilon", 8.5e-8, meaning, unit=MASS_ACTION["unit"], source="assumed") * omega
    if form == "exponential":
        return beta_max * ca.exp(-m.parameter("epsilon", -1, meaning, unit="ratio", source="assumed") * omega)
    raise unknown("form of the contact rate", form, ["logistic", "linear", "exponential"])
