"""Ages 15-49 as one block: two risk groups, each with the whole cascade of care."""

from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, RATE, RATIO, SHARE


def cascade() -> Model:
    m = Model("cascade", title="Risk groups, PrEP, testing, treatment and disruption", source="hivctl's own.")
    _add_parameters(m)
    share = m["high_risk_share"]
    mu = m["mu"]
    disruption = m["disruption"]

    S_L = m.compartment("S_L", 960_000, "susceptible, low risk")
    S_H = m.compartment("S_H", 27_000, "susceptible, high risk")
    P = m.compartment("P", 0, "on PrEP, high risk")
    U_L = m.compartment("U_L", 10_000, "undiagnosed, low risk", infected=True)
    U_H = m.compartment("U_H", 3_000, "undiagnosed, high risk", infected=True)
    D_L = m.compartment("D_L", 0, "diagnosed but not on ART, low risk", infected=True)
    D_H = m.compartment("D_H", 0, "diagnosed but not on ART, high risk", infected=True)
    T_L = m.compartment("T_L", 0, "on ART, low risk", infected=True)
    T_H = m.compartment("T_H", 0, "on ART, high risk", infected=True)
    A = m.compartment("A", 0, "with AIDS, not on ART", infected=True)

    # People at high risk have more partners, so they both acquire and pass on HIV more often.
    risk = m["relative_risk"]
    on_art = m["art_infectiousness"]
    high = S_H + P + U_H + D_H + T_H
    infectious = U_L + D_L + on_art * T_L + A + risk * (U_H + D_H + on_art * T_H)
    unprotected = 1 - m["condom_efficacy"] * m["condoms"]
    foi = m.output("foi", m["beta"] * unprotected * infectious / (m.N + (risk - 1) * high))
    m.infection(S_L, U_L, foi * S_L)
    m.infection(S_H, U_H, risk * foi * S_H)
    m.infection(P, U_H, (1 - m["prep_efficacy"] * m["prep_adherence"]) * risk * foi * P)

    # Disruption closes a share of services, and drives people off PrEP and ART.
    services = 1 - disruption
    driven_off = disruption * m["disruption_dropout"]
    m.flow(S_H, P, services * m["prep"] * S_H)
    m.flow(P, S_H, (m["prep_dropoff"] + driven_off) * P)
    for U, D, T in ((U_L, D_L, T_L), (U_H, D_H, T_H)):
        m.flow(U, D, services * m["testing"] * U)
        m.flow(D, T, services * m["treatment"] * D)
        m.flow(T, D, (m["dropout"] + driven_off) * T)
        m.flow(U, A, m["progression"] * U)
        m.flow(D, A, m["progression"] * D)
        m.flow(T, A, m["art_failure"] * T)
        m.flow(T, None, m["art_death"] * T)
    m.flow(A, T_L, services * m["aids_linkage"] * m["treatment"] * A)
    m.flow(A, None, m["aids_death"] * A)

    # Time at high risk is a spell in life. People enter it as fast as they leave, which keeps its share.
    for low_risk, high_risk in ((S_L, S_H), (U_L, U_H), (D_L, D_H), (T_L, T_H)):
        m.flow(high_risk, low_risk, m["turnover"] * high_risk)
        m.flow(low_risk, high_risk, m["turnover"] * share / (1 - share) * low_risk)
    m.flow(P, S_L, m["turnover"] * P)
    m.flow(None, S_L, (1 - share) * m["recruitment"])
    m.flow(None, S_H, share * m["recruitment"])
    for name in m.compartments:
        m.flow(name, None, mu * m[name])

    m.output("high_risk_prevalence", (U_H + D_H + T_H) / high)
    m.declare(on_prep=P, diagnosed=[D_L, D_H, A], on_art=[T_L, T_H], aids=A, high_risk=[S_H, P, U_H, D_H, T_H])
    m.declare(transmission="beta", recruitment="recruitment", mortality=mu, progression="progression")
    m.declare(prep="prep", testing="testing", treatment="treatment", adherence="dropout", condoms="condoms")
    m.declare(disruption=disruption)
    return m


def _add_parameters(m: Model) -> None:
    fitted = "assumed; fitted to each country"
    optima = "Optima HIV's default"
    for name, value, meaning, kind, source in (
        ("beta", 0.08, "transmission, at low risk", RATE, fitted),
        ("recruitment", 30_000, "turning 15", INFLOW, "assumed; follows each country's population"),
        ("mu", 0.03, "turning 50, or death from other causes", RATE, fitted),
        ("high_risk_share", 0.03, "adults at high risk", SHARE, "assumed"),
        ("relative_risk", 12, "partners at high risk relative to low", RATIO, "assumed (published: 8 to 22)"),
        ("turnover", 0.125, "leaving the high-risk group", RATE, "assumed"),
        ("prep", 0, "starting PrEP, at high risk", RATE, "assumed"),
        ("prep_dropoff", 0.7, "stopping PrEP", RATE, "assumed"),
        ("prep_efficacy", 0.95, "protection by PrEP taken as prescribed", SHARE, optima),
        ("prep_adherence", 0.8, "time on PrEP in which it is so taken", SHARE, "assumed"),
        ("condoms", 0, "otherwise unprotected sex that added condoms cover", SHARE, "assumed"),
        ("condom_efficacy", 0.95, "protection by a condom", SHARE, optima),
        ("testing", 0.2, "diagnosis", RATE, fitted),
        ("treatment", 0.5, "starting ART, or returning to it", RATE, fitted),
        ("dropout", 0.04, "leaving ART", RATE, "assumed"),
        ("art_infectiousness", 0.07, "infectiousness on ART relative to untreated", RATIO, "inferred from Optima HIV"),
        ("progression", 0.1, "progression to AIDS, untreated", RATE, fitted),
        ("art_failure", 0.008, "progression to AIDS on ART", RATE, "assumed"),
        ("art_death", 0.005, "death from HIV while on ART", RATE, "assumed"),
        ("aids_linkage", 0.3, "starting ART in time with AIDS, relative to without", RATIO, "assumed"),
        ("aids_death", 0.35, "death from untreated AIDS", RATE, "assumed"),
        ("disruption", 0, "services lost to a shock", SHARE, "assumed"),
        ("disruption_dropout", 1, "added loss from PrEP and ART in a total shock", RATE, "assumed"),
    ):
        m.parameter(name, value, meaning, **kind, source=source)
