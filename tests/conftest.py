import pytest
from hypothesis import settings

import hivctl as hc

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def sir():
    m = hc.Model("sir")
    beta, gamma, u = m.parameter("beta", 0.5), m.parameter("gamma", 0.25), m.parameter("u", 0.0)
    S, I, R = m.compartment("S", 0.99), m.compartment("I", 0.01, infected=True), m.compartment("R", 0.0)
    m.infection(S, I, beta * (1 - u) * S * I / m.N)
    m.flow(I, R, gamma * I)
    m.output("ill", I / m.N)
    return m
