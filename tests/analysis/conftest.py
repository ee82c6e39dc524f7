"""Models from the wider literature, written as a user would write them."""

import casadi as ca
import pytest

import hivctl as hc


def declare(name, parameters, compartments, infected):
    m = hc.Model(name)
    p = [m.parameter(key, value) for key, value in parameters.items()]
    return m, *p, *(m.compartment(key, start, infected=key in infected.split()) for key, start in compartments.items())


def die(m, rate, *people):
    for group in people:
        m.flow(group, None, rate * group)


@pytest.fixture
def seir():
    """Births replace deaths, so the total is conserved."""
    m, beta, sigma, gamma, mu, S, E, I, R = declare(
        "seir", {"beta": 0.9, "sigma": 0.2, "gamma": 0.3, "mu": 0.001}, {"S": 990, "E": 0, "I": 10, "R": 0}, "E I"
    )
    m.flow(None, S, mu * m.N)
    m.infection(S, E, beta * S * I / m.N)
    m.flow(E, I, sigma * E)
    m.flow(I, R, gamma * I)
    die(m, mu, S, E, I, R)
    return m


@pytest.fixture
def host_vector():
    """Ross and Macdonald's model, with two closed populations of very different size."""
    values = {"a": 0.3, "b": 0.5, "c": 0.4, "r": 0.05, "g": 0.1, "vectors": 5e3}
    m, a, b, c, r, g, vectors, Sh, Ih = declare("ross", values, {"Sh": 990, "Ih": 10}, "Ih")
    Sv = m.compartment("Sv", vectors)
    Iv = m.compartment("Iv", 0, infected=True)
    m.infection(Sh, Ih, a * b * Iv * Sh / (Sh + Ih))
    m.infection(Sv, Iv, a * c * Sv * Ih / (Sh + Ih))
    m.flow(Ih, Sh, r * Ih)
    m.flow(None, Sv, g * (Sv + Iv))
    die(m, g, Sv, Iv)
    return m


@pytest.fixture
def two_strains():
    """The second strain can take over hosts of the first."""
    values = {"b1": 4.0, "b2": 1.5, "mu": 1.0, "takeover": 0.0}
    m, b1, b2, mu, takeover, S, I1, I2 = declare("strains", values, {"S": 0.9, "I1": 0.05, "I2": 0.05}, "I1 I2")
    m.flow(None, S, mu)
    m.infection(S, I1, b1 * S * I1)
    m.infection(S, I2, b2 * S * I2)
    m.infection(I1, I2, takeover * I1 * I2)
    die(m, mu, S, I1, I2)
    return m


@pytest.fixture
def within_host():
    """Target cells, infected cells and virus, which lie many orders of magnitude apart."""
    values = {"lam": 1e2, "d": 0.01, "k": 1e-13, "delta": 0.7, "p": 1e11, "c": 23.0}
    m, lam, d, k, delta, p, c, T, I, V = declare("cells", values, {"T": 1e4, "I": 0, "V": 1}, "I V")
    m.flow(None, T, lam)
    m.infection(T, I, k * T * V)
    m.flow(None, V, p * I)
    for rate, group in ((d, T), (delta, I), (c, V)):
        die(m, rate, group)
    return m


@pytest.fixture
def sica():
    """Silva and Torres, Ecological Complexity 30 (2017), for Cape Verde."""
    values = {"Lambda": 10724, "beta": 0.752, "etaC": 0.015, "etaA": 1.3}
    m, Lambda, beta, etaC, etaA, S, I, C, A = declare("sica", values, {"S": 323911, "I": 61, "C": 0, "A": 0}, "I C A")
    mu = 1 / 69.54
    phi = 1
    rho = 0.1
    alpha = 0.33
    omega = 0.09
    d = 1
    m.flow(None, S, Lambda)
    m.infection(S, I, beta * (I + etaC * C + etaA * A) / m.N * S)
    for source, target, rate in ((I, C, phi), (I, A, rho), (C, I, omega), (A, I, alpha), (A, None, d)):
        m.flow(source, target, rate * source)
    die(m, mu, S, I, C, A)
    m.output("cases", I + C + A + mu * (I + C) + (mu + d) * A)
    return m


@pytest.fixture
def leaky_vaccine():
    """Arino, McCluskey and van den Driessche (2003). Rates are per day."""
    values = {"beta": 0.4, "d": 1 / (75 * 365), "alpha": 0.9, "phi": 0.05, "theta": 1 / (5 * 365), "nu": 1 / 31}
    m, beta, d, alpha, phi, theta, nu, gamma, sigma, S, I, R, V = declare(
        "sirv", values | {"gamma": 1 / 21, "sigma": 0.1}, {"S": 0.99, "I": 0.01, "R": 0, "V": 0}, "I"
    )
    m.flow(None, S, (1 - alpha) * d)
    m.flow(None, V, alpha * d)
    m.infection(S, I, beta * S * I)
    m.infection(V, I, sigma * beta * V * I)
    for source, target, rate in ((S, V, phi), (V, S, theta), (R, S, nu), (I, R, gamma)):
        m.flow(source, target, rate * source)
    die(m, d, S, I, R, V)
    return m


@pytest.fixture
def cycling():
    """Logistic growth and saturating incidence: Rosenzweig and MacArthur's predator and prey, as an epidemic."""
    values = {"r": 1.0, "K": 2.0, "beta": 1.0, "h": 1.0, "d": 0.5}
    m, r, K, beta, h, d, S, I = declare("cycling", values, {"S": 0.5, "I": 0.1}, "I")
    m.flow(None, S, r * S * (1 - S / K))
    m.infection(S, I, beta * S * I / (h + S))
    die(m, d, I)
    return m


@pytest.fixture
def closed_sirs():
    values = {"beta": 5e-4, "gamma": 0.2, "nu": 0.1}
    m, beta, gamma, nu, S, I, R = declare("sirs", values, {"S": 900, "I": 40, "R": 60}, "I")
    m.infection(S, I, beta * S * I)
    m.flow(I, R, gamma * I)
    m.flow(R, S, nu * R)
    return m


@pytest.fixture
def counted():
    """C counts cases and D deaths, and neither affects the rest."""
    values = {"Lambda": 10.0, "beta": 0.6, "mu": 0.1, "d": 0.2}
    m, Lambda, beta, mu, d, S, I, C, D = declare("counted", values, {"S": 99, "I": 1, "C": 0, "D": 0}, "I")
    m.flow(None, S, Lambda)
    m.infection(S, I, beta * S * I / (S + I))
    m.flow(None, C, beta * S * I / (S + I))
    m.flow(S, D, mu * S)
    m.flow(I, D, (mu + d) * I)
    return m


@pytest.fixture
def capped_treatment():
    """Treatment has a fixed capacity, so its rate has a kink."""
    values = {"beta": 0.5, "mu": 0.1, "r": 0.5, "cap": 0.05}
    m, beta, mu, r, cap, S, I, R = declare("capped", values, {"S": 0.99, "I": 0.01, "R": 0}, "I")
    m.flow(None, S, mu)
    m.infection(S, I, beta * S * I)
    m.flow(I, R, r * ca.fmin(I, cap))
    die(m, mu, S, I, R)
    return m


@pytest.fixture
def convex():
    """Incidence grows with the square of the infected, so R0 is zero and yet infection can last."""
    m, beta, gamma, S, I = declare("convex", {"beta": 5.0, "gamma": 1.0}, {"S": 0.5, "I": 0.5}, "I")
    m.infection(S, I, beta * S * I**2)
    m.flow(I, S, gamma * I)
    return m


@pytest.fixture
def eleven():
    """Risk, PrEP and the cascade of care in eleven classes, with a force of infection that is not named."""
    m = hc.Model("eleven")
    values = {"Lambda": 5e3, "beta": 0.5, "eta1": 3, "eta2": 0.6, "eta3": 0.05, "eta4": 0.5, "eta5": 1.5, "p": 0.2}
    values |= {"epsilon": 0.1, "psi": 0.1, "omega": 0.2, "kappa": 0.3, "sigma1": 4, "sigma2": 0.12, "theta1": 0.2}
    values |= {"theta2": 0.25, "theta3": 0.9, "tau1": 0.7, "tau2": 0.8, "phi": 1.1, "rho": 0.08, "xi": 0.2, "nu": 0.15}
    q = {
        name: m.parameter(name, value) for name, value in (values | {"mu": 0.02, "delta1": 0.4, "delta2": 0.2}).items()
    }
    x = {name: m.compartment(name, 8e4) for name in ("S_L", "S_H", "P")}
    x |= {name: m.compartment(name, 10, infected=True) for name in ["I_1", "I_2", "D", "T", "V", "F", "A", "A_T"]}
    infectious = x["I_2"] + q["eta1"] * x["I_1"] + q["eta2"] * x["D"] + q["eta3"] * (x["T"] + x["A_T"])
    force = q["beta"] * (infectious + q["eta4"] * x["F"] + q["eta5"] * x["A"]) / m.N
    m.flow(None, "S_L", (1 - q["p"]) * q["Lambda"])
    m.flow(None, "S_H", q["p"] * q["Lambda"])
    for source, risk in (("S_L", q["kappa"]), ("S_H", 1), ("P", q["epsilon"])):
        m.infection(source, "I_1", risk * force * x[source])
    moves = "S_H P psi, P S_H omega, I_1 I_2 sigma1, I_2 A sigma2, I_1 D theta1, I_2 D theta2, A A_T theta3, D T tau1"
    moves += ", A_T T tau2, T V phi, V F rho, F T xi, F A nu, D A sigma2, T F rho"
    for source, target, rate in map(str.split, moves.split(", ")):
        m.flow(source, target, q[rate] * x[source])
    for name, people in x.items():
        m.flow(name, None, (q["mu"] + {"A": q["delta1"], "A_T": q["delta2"]}.get(name, 0)) * people)
    return m
