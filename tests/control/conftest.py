import pytest

import hivctl as hc


@pytest.fixture(scope="session")
def sir():
    """Builds the lockdown model of EpiPolicies, for a population of any size."""

    def build(people=1.0):
        m = hc.Model("sir")
        beta, gamma, u = m.parameter("beta", 0.5), m.parameter("gamma", 0.25), m.parameter("u", 0.0)
        S = m.compartment("S", 0.99 * people)
        I = m.compartment("I", 0.01 * people, infected=True)
        R = m.compartment("R", 0.0)
        m.infection(S, I, beta * (1 - u) * S * I / m.N)
        m.flow(I, R, gamma * I)
        return m

    return build
