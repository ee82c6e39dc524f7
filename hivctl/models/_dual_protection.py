"""Oriedo, Lawi and Bonyo (2023). The paper prints no values; most follow from its table of elasticities."""

from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, RATE, SHARE


def dual_protection() -> Model:
    m = Model(
        "dual-protection",
        title="PrEP and condoms together, with test-and-treat",
        source="Oriedo, Lawi and Bonyo (2023), Analysis of a mathematical model incorporating dual protection "
        "and ART adherence for a high risk HIV population. Start values are assumed.",
    )
    Lambda = m.parameter("Lambda", 1000, "recruitment", **INFLOW, source="assumed")
    delta = m.parameter("delta", 0.3, "recruits at high risk", **SHARE, source="inferred")
    beta1 = m.parameter("beta1", 0.85, "transmission from I", **RATE, source="assumed")
    beta2 = m.parameter("beta2", 0.7, "transmission from T_D", **RATE, source="inferred (as 14/17 of beta1)")
    phi1 = m.parameter("phi1", 0.9, "protection by PrEP of those at high risk", **SHARE, source="inferred")
    phi2 = m.parameter("phi2", 0.1, "protection by condoms", **SHARE, source="inferred")
    alpha = m.parameter("alpha", 0.34, "testing and starting ART", **RATE, source="inferred")
    gamma2 = m.parameter("gamma2", 0.1484, "progression to AIDS, untreated", **RATE, source="inferred")
    gamma3 = m.parameter("gamma3", 0.72, "failure of ART", **RATE, source="inferred")
    mu = m.parameter("mu", 0.0125, "natural death", **RATE, source="inferred")
    sigma = m.parameter("sigma", 0.33, "death from AIDS", **RATE, source="assumed")

    S_H = m.compartment("S_H", 24000, "susceptible, at high risk")
    S_L = m.compartment("S_L", 56000, "susceptible, at low risk")
    I = m.compartment("I", 100, "infected, undiagnosed", infected=True)
    T_D = m.compartment("T_D", 0, "diagnosed and on ART", infected=True)
    A = m.compartment("A", 0, "with AIDS", infected=True)

    foi = m.output("foi", (beta1 * I + beta2 * T_D) / m.N)
    m.flow(None, S_H, delta * Lambda)
    m.flow(None, S_L, (1 - delta) * Lambda)
    m.infection(S_H, I, (1 - phi1) * (1 - phi2) * foi * S_H)
    m.infection(S_L, I, (1 - phi2) * foi * S_L)
    m.flow(I, T_D, alpha * I)
    m.flow(I, A, gamma2 * I)
    m.flow(T_D, A, gamma3 * T_D)
    m.flow(A, None, sigma * A)
    for people in (S_H, S_L, I, T_D, A):
        m.flow(people, None, mu * people)

    m.declare(on_art=T_D, aids=A, high_risk=S_H)
    m.declare(transmission=[beta1, beta2], recruitment=Lambda, mortality=mu, progression=gamma2)
    m.declare(prep=phi1, condoms=phi2, treatment=alpha, adherence=gamma3)
    return m
