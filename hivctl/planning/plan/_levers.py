"""What each programme does to a model, and whom it pays for. Only the model's declared roles are used."""

from dataclasses import dataclass

import casadi as ca

from hivctl.base import InputError, unknown
from hivctl.dynamics import Model, people
from hivctl.planning.plan._settings import PlanSettings


@dataclass(frozen=True)
class Lever:
    """`today` is the status quo's level, `usual` the range of a plan, and `most` the highest that makes sense.

    `probe` is a level unlike today's, at which sets of draws are also made to match.
    """

    label: str
    item: str
    today: float
    usual: tuple[float, float]
    most: float
    probe: float


LEVERS = {
    "prep": Lever("PrEP", "prep", 0, (0, 1), 1, 0.2),
    "testing": Lever("testing", "test", 1, (0.25, 10), 50, 0.6),
    # Its lowest level is today's, so that nobody is refused ART to save money.
    "treatment": Lever("linkage to care", "linkage", 1, (1, 10), 50, 4),
    "adherence": Lever("adherence support", "adherence", 0, (0, 1), 1, 0.2),
    "condoms": Lever("condom supply", "condoms", 0, (0, 1), 1, 0.2),
}
_MAIN = ("prep", "testing", "treatment")
# The most that any effort can add to the yearly rate of diagnosis, and of starting or returning to ART.
HEADROOM = {"testing": 1.0, "treatment": 2.0}
# A wait of under a month counts as a month. Data cannot tell faster rates apart, and they make a model stiff.
FASTEST = 12.0
# At full level: the yearly rate of starting PrEP; the share covered, where a model has PrEP or condoms as a
# share; and the share of drop-out that adherence support prevents.
PREP_RATE, COVERAGE, RETAINED = 0.5, 0.3, 0.5


def chosen_levers(settings: PlanSettings, model: Model) -> dict[str, tuple[float, float]]:
    """The levers of a plan, always in the same order, each with its lowest and highest level."""
    present = [name for name in LEVERS if name in model.roles.levers]
    if not present:
        raise InputError(
            f"Model {model.name!r} has no lever to plan with. Use another, such as cascade, or declare one: "
            "model.declare(treatment=...)."
        )
    wanted = settings.levers or (_MAIN if set(_MAIN) <= set(present) else present)
    if missing := [name for name in wanted if name not in present]:
        raise InputError(f"Model {model.name!r} has no {missing[0]} lever. Choose from {', '.join(present)}.")
    names = [name for name in present if name in wanted]
    for name in (*settings.limits, *(settings.growth if isinstance(settings.growth, dict) else ())):
        if name not in names:
            raise unknown("lever of this plan", name, names, "Add it to levers, or remove its limit.")
    ranges = {
        name: dict[str, tuple[float, float]](settings.limits.items()).get(name, LEVERS[name].usual) for name in names
    }
    for name, (lowest, highest) in ranges.items():
        if highest > LEVERS[name].most:
            raise InputError(f"The level of {name} can be at most {LEVERS[name].most:g}. Lower its limits.")
        if lowest > LEVERS[name].today + growth_limit(settings, name):
            raise InputError(
                f"{name} cannot grow to its lowest level, {lowest:g}, in one year. Loosen growth or limits."
            )
    return ranges


def growth_limit(settings: PlanSettings, name: str) -> float:
    """The most that a lever's level may rise in a year."""
    growth = settings.growth
    return (dict[str, float](growth.items()).get(name) if isinstance(growth, dict) else growth) or float("inf")


def effect(model: Model, name: str, level: ca.SX, today: ca.SX) -> ca.SX:
    """The value of a lever's parameter at a level, given its value under the status quo."""
    ceiling = model.parameters[model.roles.levers[name]].bounds[1]
    if name in HEADROOM:
        # In proportion to effort at first, and then ever less: the last people are the hardest to find.
        room = ca.fmax(ca.fmin(HEADROOM[name], ceiling - today), 1e-9)
        return level * today * (room + today) / (room + level * today)
    if name == "adherence":
        return today * (1 - RETAINED * level)
    if name == "prep" and model.roles.on_prep:
        return today + level * ca.fmin(PREP_RATE, ceiling - today)
    return today + level * COVERAGE * (1 - today)


def served(model: Model, name: str, level: ca.SX, usual_rate: float) -> ca.SX:
    """Tests or attempts at linkage a year, or the people whom another programme serves.

    How many tests a country does is one fact, whatever the draw, so it comes from the posterior's median rate.
    The draws then differ in what those tests find.
    """
    roles, parameter = model.roles, model[model.roles.levers[name]]
    if name == "testing":
        return tests(model, level * usual_rate)
    if name == "treatment":
        waiting = [str(f.source) for f in model.flows if f.source and ca.depends_on(f.rate, parameter)]
        return level * usual_rate * people(model, waiting)
    if name == "adherence":
        return level * people(model, roles.on_art)
    if name == "condoms":
        return level * COVERAGE * model.N
    if roles.on_prep:
        return people(model, roles.on_prep)
    group = roles.high_risk or model.compartments
    return level * COVERAGE * people(model, (key for key in group if not model.compartments[key].infected))


def tests(model: Model, rate: ca.SX) -> ca.SX:
    """Tests a year, if everyone not known to have HIV tests at this rate."""
    return rate * (model.N - people(model, model.roles.diagnosed + model.roles.on_art))


def surcharge(name: str, level: ca.SX) -> ca.SX:
    """What hard-to-reach people add to the mean price. A test costs the same, but finds fewer."""
    return ca.SX(1) if name == "testing" else (1 + level) / (1 + LEVERS[name].today)
