"""What each of the five roles of a lever does to its parameter, and whom it pays for. The forms are assumptions."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from hivctl.dynamics import Model, people
from hivctl.planning._targeting import not_known_infected

# At level 1, the yearly rate of starting PrEP, in a model that follows those on it.
PREP_RATE = 0.5
# Where one rate covers diagnosis and return to care, no more of it than this is taken to come from tests.
_MOST_TESTING = 0.35


@dataclass(frozen=True, eq=False)
class Pull:
    """A lever at a `level`. Its parameter is `today` in the status quo, and can be at most `ceiling`.

    A share `lost` of services is closed, and a share `absent` of those is not already lost through the model's own
    disruption. `waiting` are those whose flows it drives. How many tests a country does is one fact, whatever the
    draw, so volumes come from `usual_rate`, the posterior's median. The draws then differ in what the tests find.
    """

    model: Model
    level: ca.SX
    effect: ca.SX
    today: ca.SX
    ceiling: float
    usual_rate: float
    waiting: ca.SX
    lost: ca.SX
    absent: ca.SX


@dataclass(frozen=True, eq=False)
class LeverEffect:
    """The parameter's `value`, the volume `served`, and what hard-to-reach people add to its mean price.

    `tests` are paid for besides. A volume that `needs_places` stops when nobody can be admitted to ART.
    """

    value: ca.SX
    served: ca.SX
    surcharge: ca.SX | float = 1.0
    tests: ca.SX | None = None
    needs_places: bool = False


def _testing(pull: Pull) -> LeverEffect:
    """A test costs the same however many are done, but finds fewer."""
    return LeverEffect(_saturating(pull), _tests(pull, pull.usual_rate))


def _treatment(pull: Pull) -> LeverEffect:
    roles = pull.model.roles
    includes_diagnosis = "testing" not in roles.levers and not roles.diagnosed
    return LeverEffect(
        value=_saturating(pull),
        served=(1 - pull.lost) * pull.level * pull.usual_rate * pull.waiting,
        surcharge=(1 + pull.level) / 2,
        tests=_tests(pull, min(pull.usual_rate, _MOST_TESTING)) if includes_diagnosis else None,
        needs_places=True,
    )


def _adherence(pull: Pull) -> LeverEffect:
    value = pull.today * (1 - pull.effect * pull.level) * (1 + pull.absent)
    served = (1 - pull.lost) * pull.level * people(pull.model, pull.model.roles.on_art)
    return LeverEffect(value, served, 1 + pull.level)


def _condoms(pull: Pull) -> LeverEffect:
    return _as_share(pull, pull.model.N)


def _prep(pull: Pull) -> LeverEffect:
    model = pull.model
    if not model.roles.on_prep:
        group = model.roles.high_risk or model.people
        return _as_share(pull, people(model, (name for name in group if not model.compartments[name].infected)))
    value = pull.today + pull.level * ca.fmin(PREP_RATE, pull.ceiling - pull.today)
    # Closed services cost nothing, but those still on PrEP must be paid for.
    return LeverEffect(value * (1 - pull.absent), people(model, model.roles.on_prep), 1 + pull.level)


def _as_share(pull: Pull, eligible: ca.SX) -> LeverEffect:
    covered = pull.level * pull.effect
    value = (pull.today + covered * (1 - pull.today)) * (1 - pull.absent)
    return LeverEffect(value, (1 - pull.lost) * covered * eligible, 1 + pull.level)


def _saturating(pull: Pull) -> ca.SX:
    """In proportion to effort at first, and then ever less: the last people are the hardest to find."""
    room = ca.fmax(ca.fmin(pull.effect, pull.ceiling - pull.today), 1e-9)
    proportional = pull.level * pull.today
    return proportional * (room + pull.today) / (room + proportional) * (1 - pull.absent)


def _tests(pull: Pull, rate: float) -> ca.SX:
    return (1 - pull.lost) * pull.level * rate * people(pull.model, not_known_infected(pull.model))


LEVER_EFFECTS: dict[str, Callable[[Pull], LeverEffect]] = {
    "prep": _prep,
    "testing": _testing,
    "treatment": _treatment,
    "adherence": _adherence,
    "condoms": _condoms,
}
