"""The ways in which a programme can act. A new one is a subclass of `Mechanism` in this file, with a `name`.

A programme's level is its coverage: its volume a year for each eligible person. The fit already holds the programmes
of its day, so each mechanism is measured from that `fitted` level, and does nothing there.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, rounded, unknown
from hivctl.dynamics import people
from hivctl.epi import Model, flow_kinds
from hivctl.planning import _rationing
from hivctl.planning._equations import Equations, key, of_programme

if TYPE_CHECKING:
    from hivctl.planning._programme import Programme
    from hivctl.planning._settings import PlanSettings
    from hivctl.planning._specification import Specification

FITTED = "fitted"
EVERYONE = "everyone"
# ART's level is its treatment slots for each person with HIV. At this level they never run short.
OPEN = 2.0
# No service reaches its people more than about weekly.
MOST_CONTACTS = 50.0
# The share of people with HIV whose ART is paid for, in a model that has no treatment.
OUTSIDE_COVERAGE = 0.75
ASSUMED = "Assumption"
SETTING = "A setting of the plan"
# Today's coverage is kept below this share of what is possible, so that it has an effect to measure from.
_NEARLY_ALL = 0.95
# The column of a schedule that adds up each family's volumes.
_FAMILY_COLUMNS = {"prep": "people_on_prep", "tests": "tests"}
# Entry into a plan is tried in this many stretches of its years.
_STRETCHES = 4

# A linear constraint on a schedule's unknowns, with its lower and upper bounds.
Row = tuple[np.ndarray, float, float]


class Dose(NamedTuple):
    """A programme's effect in a draw, and its level at each time."""

    effect: ca.SX
    level: ca.SX


class Range(NamedTuple):
    """A plan chooses a level from `lower` to `upper`, and goes down to `least` when money is short."""

    least: float
    lower: float
    upper: float


class Mechanism:
    """One programme in one model: whom it reaches, its effect, volume and cost, its bounds, and its description.

    It is paid for the `eligible` compartments. `changed` has, for each thing that it changes, the positions of the
    flows or the name of the parameter. `calibrate` sets its `fitted` level, and its level `today` in the status quo.
    """

    name: ClassVar[str]
    # Mechanisms act in the order of their stages, so that the order of a table's rows does not matter.
    stage: ClassVar[int] = 0
    # The highest level that makes any sense.
    highest: ClassVar[float] = MOST_CONTACTS
    # Whether it has an effect, and whether it is ART, which is cut last.
    modelled: ClassVar[bool] = True
    is_art: ClassVar[bool] = False
    # Whether it can act on a parameter, be aimed at those most at risk, and be absent today.
    takes_parameters: ClassVar[bool] = True
    can_be_aimed: ClassVar[bool] = False
    optional: ClassVar[bool] = True
    # Whether its level is a coverage, which starts from the country's own volume.
    level_is_coverage: ClassVar[bool] = True
    closes_gradually: ClassVar[bool] = True
    # What a shock acts through.
    under_shock: ClassVar[str] = f"every programme and ART, to which {_rationing.RETURNING:.0%} come straight back"

    def __init__(self, programme: "Programme", model: Model) -> None:
        self.programme = programme
        self.fitted = self.today = 0.0
        self.changed: dict[str, list[int | str]] = {}
        self.eligible = self._reach(model)

    @classmethod
    def of(cls, programme: "Programme") -> type["Mechanism"]:
        """The class for this row."""
        return cls

    @classmethod
    def check(cls, programme: "Programme") -> None:
        """Raise a ValueError if the row lacks what this mechanism needs."""
        if programme.unit_cost is None:
            raise ValueError("It needs a unit_cost, in US dollars.")

    # Whom it reaches.

    def _chosen(self, model: Model) -> list[str]:
        labels = self.programme.labels
        return model.select(*labels.pop("compartment", ()), **labels)

    def _reach(self, model: Model) -> list[str]:
        programme = self.programme
        chosen = self._chosen(model)
        present = flow_kinds(model)
        eligible = set(chosen if programme.serves else ())
        for kind in programme.kinds:
            # A kind of flow may share its name with that flow's rate, and is then what is meant.
            if self.takes_parameters and kind in model.parameters and kind not in present:
                self.changed[kind] = [kind]
                eligible.update(chosen)
                continue
            flows = [k for k in model.select_flows(kind) if model.flows[k].source in chosen]
            self.changed[kind] = [*flows]
            eligible.update(str(model.flows[k].source) for k in flows)
            if kind == "diagnosis":
                # Nobody can tell who has HIV before the test.
                eligible.update(not_known_infected(model))
        if not chosen or not any(self.changed.values()):
            raise InputError(
                f"Nobody whom it serves has a flow of {programme.changes or 'infection'}. Change one of them."
            )
        if programme.serves not in ("", EVERYONE, *model.outputs):
            raise unknown("choice for serves:", programme.serves, [EVERYONE, *model.outputs])
        return [name for name in chosen if name in eligible]

    @property
    def flows(self) -> list[int]:
        """The positions of all the flows that it changes."""
        return sorted({each for changed in self.changed.values() for each in changed if isinstance(each, int)})

    @property
    def shared(self) -> list[str]:
        """The compartments whose people it shares with its family, so that nobody gets two products."""
        return []

    def pool(self, model: Model) -> ca.SX:
        """Its volume a year at a level of 1."""
        if self.programme.serves in model.outputs:
            return model.outputs[self.programme.serves]
        return people(model, self.eligible)

    # Today.

    def measured(self, model: Model) -> dict[str, ca.SX]:
        """What `calibrate` needs to know of each draw when the plan starts."""
        found = {"pool": self.pool(model)}
        if self.programme.today == FITTED:
            flows = [model.flows[k] for k in self.flows]
            sources = people(model, (str(flow.source) for flow in flows))
            found["hazard"] = sum(flow.rate for flow in flows) / (sources + 1e-300)
        return found

    def calibrate(self, measured: pd.DataFrame) -> Iterator[str]:
        """Set the fitted level and today's, and say which volumes could not be taken as given."""
        programme = self.programme
        pool = float(measured["pool"].mean())
        most = _NEARLY_ALL * self.highest
        if programme.today == FITTED:
            self.fitted = self._explaining(float(measured["hazard"].mean()))
        elif isinstance(programme.today, float):
            self.fitted = min(programme.today / pool, most) if pool > 0 else 0.0
            if programme.today > most * pool:
                yield (
                    f"Today's volume of {programme.title}, {rounded(programme.today)}, is too large for the "
                    f"{rounded(pool)} people whom the model has for it, so {rounded(most * pool)} is used."
                )
        else:
            self.fitted = min(programme.today_coverage or 0.0, most)
        self.today = self.fitted
        if programme.after_cut is not None:
            if programme.after_cut > 1.01 * self.fitted * pool:
                raise InputError(
                    f"after_cut for {programme.title}, {rounded(programme.after_cut)}, is above its volume before the "
                    f"cut, {rounded(self.fitted * pool)}. Lower it, or give that volume as today."
                )
            self.today = programme.after_cut / pool if pool > 0 else 0.0

    def _explaining(self, hazard: float) -> float:
        """The level that accounts for the fit's own flow."""
        return hazard

    # Effect, volume and cost.

    @classmethod
    def act_together(cls, equations: Equations, doses: dict["Mechanism", Dose]) -> None:
        """Change the model for all the programmes of this class."""
        for mechanism, dose in doses.items():
            mechanism.act(equations, dose)

    def act(self, equations: Equations, dose: Dose) -> None:
        raise NotImplementedError

    def delivered(self, equations: Equations, level: ca.SX) -> ca.SX:
        """What is left of a planned level during a shock."""
        return level * (1 - equations.lost)

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        """Units a year."""
        return dose.level * self.pool(equations.model)

    def cost(self, equations: Equations, dose: Dose, price: ca.SX | float) -> ca.SX:
        """Dollars a year."""
        return price * self.volume(equations, dose)

    def report(self, equations: Equations, dose: Dose) -> None:
        """Add any outputs of its own."""

    def _effects(self, dose: Dose) -> Iterator[tuple[list[int | str], ca.SX]]:
        """What it changes, by the size of the effect. A size of its own rises and falls with the drawn effect."""
        by_size: dict[float | None, dict[int | str, None]] = defaultdict(dict)
        for kind, size in self.programme.sizes.items():
            by_size[size].update(dict.fromkeys(self.changed[kind]))
        for size, changed in by_size.items():
            own = dose.effect if size is None else ca.fmin(size * dose.effect / (self.programme.effect or 1), 1)
            yield list(changed), own

    # Bounds.

    @property
    def full(self) -> float:
        """The highest level that a plan may choose, unless its limits say otherwise."""
        return 1.0 if self.programme.reach is None else min(self.programme.reach, self.highest)

    @property
    def probe(self) -> float:
        """A level unlike today's, at which sets of draws are also made to match."""
        return self.full / 2

    def range(self, settings: "PlanSettings") -> Range:
        return Range(0.0, 0.0, max(self.full, self.today))

    def growth(self, settings: "PlanSettings") -> float:
        """The most that its level may rise in a year."""
        asked = settings.growth.get(self.programme.name) if isinstance(settings.growth, dict) else settings.growth
        return next(each for each in (asked, self.programme.growth, math.inf) if each is not None)

    def check_limits(self, settings: "PlanSettings", lowest: float, highest: float) -> None:
        if highest > self.highest:
            raise InputError(f"The level of {self.programme.name} can be at most {self.highest:g}. Lower its limits.")

    def free_years(self, settings: "PlanSettings") -> int | None:
        """For how many first years it wants a level in each year. None if levels at a few knots will do."""
        return None

    def steps(self, spec: "Specification", before: np.ndarray, now: np.ndarray, earlier: int, year: int) -> list[Row]:
        """Constraints of its own between its levels in two years of the plan."""
        return []

    def entry_paths(self, spec: "Specification") -> list[np.ndarray]:
        """The courses that its limits allow it while it is small. The first lasts for the whole plan."""
        years = np.arange(spec.settings.years)
        return [np.ones(len(years)), *(1.0 * np.isin(years, part) for part in np.array_split(years, _STRETCHES))]

    # Description.

    @property
    def shown(self) -> bool:
        """Whether a plan's tables list it."""
        return True

    @property
    def columns(self) -> list[str]:
        """The columns of a plan's schedule to which its volume is added."""
        family = _FAMILY_COLUMNS.get(self.programme.family)
        return [*([family] if family else []), f"{self.programme.name}_people"]

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        """What is assumed of it, besides its price."""
        programme = self.programme
        low, high = programme.effect_range
        yield f"Effect {programme.effect:g}" + (f" ({low:g} to {high:g})" if low < high else "")
        if sized := [f"{size:g} on {kind}" for kind, size in programme.sizes.items() if size is not None]:
            yield f"Effects of their own size: {', '.join(sized)}"
        if programme.today == FITTED:
            yield "Today: as the fit implies"
        elif programme.today is not None:
            yield f"Today: {programme.today:,.0f} {programme.unit}".strip()
        else:
            coverage = programme.today_coverage
            yield f"Today: an assumed coverage of {coverage:g}" if coverage else "Today: none"
        yield f"Coverage up to {self.full:g}"

    def rules(self, spec: "Specification") -> Iterator[tuple[str, str, str]]:
        """Assumptions that hold for all programmes of its kind, as name, value and source."""
        yield from ()

    def caveats(self, levels: np.ndarray) -> Iterator[str]:
        """What a reader should know of a plan that gives it these levels."""
        yield from ()


class Scaling(Mechanism):
    """It is behind the whole of a flow: none without it, and `effect` percent more for one percent more volume."""

    name = "scaling"
    optional = False

    @classmethod
    def check(cls, programme: "Programme") -> None:
        _check_action(programme, needs_changes=True)
        if not (programme.effect_range[0] and (programme.today or programme.today_coverage)):
            raise ValueError("Scaling needs an effect and a volume today above zero. For something new, use moving.")

    def act(self, equations: Equations, dose: Dose) -> None:
        multiple = dose.level / self.fitted
        for changed, effect in self._effects(dose):
            equations.multiply(changed, multiple / (effect + (1 - effect) * multiple + 1e-300))


class Moving(Mechanism):
    """A person reached moves with chance `effect`. Contacts fall at random, so they reach 1 - exp(-level) of people."""

    name = "moving"
    stage = 1
    takes_parameters = False

    @classmethod
    def check(cls, programme: "Programme") -> None:
        _check_action(programme, needs_changes=True)

    def _explaining(self, hazard: float) -> float:
        return -math.log1p(-min(hazard / (self.programme.effect or 1), _NEARLY_ALL))

    def act(self, equations: Equations, dose: Dose) -> None:
        reached = math.exp(-self.fitted) - ca.exp(-dose.level)
        for changed, effect in self._effects(dose):
            equations.add_hazard(map(int, changed), effect * reached)


class Protection(Mechanism):
    """It removes a share `effect` of the risk that it covers.

    The first people whom it reaches are at `aim` times their group's mean risk. Products of one family cover different
    people, so they add up. Families act independently.
    """

    name = "protection"
    stage = 2
    highest = 1.0
    can_be_aimed = True

    @classmethod
    def check(cls, programme: "Programme") -> None:
        _check_action(programme, needs_changes=False)
        if max(programme.reach or 0, programme.today_coverage or 0) > 1:
            raise ValueError("reach and today_coverage are shares from 0 to 1. For people, use ceiling and today.")
        if programme.today == FITTED:
            raise ValueError("A fit cannot tell how many are protected today. Give today as a number.")

    @property
    def shared(self) -> list[str]:
        return self.eligible if self.programme.family else []

    @classmethod
    def act_together(cls, equations: Equations, doses: dict[Mechanism, Dose]) -> None:
        acting: dict[tuple[int | str, str], list[tuple[Mechanism, ca.SX]]] = defaultdict(list)
        for mechanism, dose in doses.items():
            family = mechanism.programme.family or key(mechanism.programme.name)
            for changed, effect in mechanism._effects(dose):
                for each in changed:
                    acting[each, family].append((mechanism, effect))
        factors: dict[tuple[tuple[Mechanism, int], ...], ca.SX] = {}
        for (each, _), products in acting.items():
            same = tuple((mechanism, id(effect)) for mechanism, effect in products)
            if same not in factors:
                left = cls._left(products, [doses[mechanism].level for mechanism, _ in products])
                factors[same] = ca.fmax(left, 0) / cls._left(products, [mechanism.fitted for mechanism, _ in products])
            equations.multiply([each], factors[same])

    @staticmethod
    def _left(products: Sequence[tuple[Mechanism, ca.SX]], levels: Sequence[ca.SX | float]) -> ca.SX:
        """One product with aim k, at coverage c, covers a share k c / (1 + (k - 1) c) of the risk."""
        removed = ca.SX(0)
        spread = ca.SX(1)
        for (mechanism, effect), level in zip(products, levels, strict=True):
            aim = mechanism.programme.aim or 1.0
            removed += effect * aim * level
            spread += (aim - 1) * level
        return 1 - removed / spread

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        yield from super().describe(settings)
        if self.programme.aim:
            yield f"The first people reached are at {self.programme.aim:g} times their group's mean risk"


class Places(Mechanism):
    """It pays for ART, within a number of treatment slots. A row that names no people has all whom no other has."""

    name = "places"
    stage = 3
    highest = OPEN
    is_art = True
    optional = False
    closes_gradually = False

    def _reach(self, model: Model) -> list[str]:
        chosen = set(self._chosen(model))
        if not (eligible := [name for name in model.select(role="infected") if name in chosen]):
            raise InputError("Nobody whom it serves has HIV. Empty sex, age, group and among.")
        return eligible

    def _treated(self, model: Model) -> list[str]:
        return [name for name in model.roles.on_art if name in self.eligible]

    def measured(self, model: Model) -> dict[str, ca.SX]:
        paid = people(model, self._treated(model)) if model.roles.on_art else OUTSIDE_COVERAGE * self.pool(model)
        return {"pool": self.pool(model), "before": paid}

    def calibrate(self, measured: pd.DataFrame) -> Iterator[str]:
        programme = self.programme
        pool, on_art = measured[["pool", "before"]].mean()
        self.fitted = self.today = OPEN
        if programme.today_coverage is not None or isinstance(programme.today, float):
            given = programme.today if isinstance(programme.today, float) else programme.today_coverage * pool
            yield (
                f"Today's volume of {programme.title}, {rounded(given)}, is not used: the fit decides it, and has "
                f"{rounded(on_art)}. Give it with the data and fit again, or as after_cut if people have just lost ART."
            )
        if programme.after_cut is not None:
            if programme.after_cut > on_art:
                raise InputError(
                    f"after_cut for {programme.title}, {rounded(programme.after_cut)}, is above the "
                    f"{rounded(on_art)} whom the fit has on it. Lower it, or give it with the data and fit again."
                )
            self.today = programme.after_cut / pool

    @classmethod
    def act_together(cls, equations: Equations, doses: dict[Mechanism, Dose]) -> None:
        equations.unrationed = equations.model.copy()
        super().act_together(equations, doses)

    def delivered(self, equations: Equations, level: ca.SX) -> ca.SX:
        return level

    def act(self, equations: Equations, dose: Dose) -> None:
        plhiv = self.pool(equations.model)
        if not (treated := self._treated(equations.model)):
            self._paid = ca.fmin(dose.level, OUTSIDE_COVERAGE) * plhiv
            return
        slots = dose.level * plhiv
        if not (equations.lost.is_zero() or equations.shock_reaches_art):
            before = equations.input(of_programme("before", self.programme.name), 0.0)
            slots = _rationing.interrupt(equations, treated, slots, before)
        self._paid = _rationing.ration(equations, treated, slots, plhiv)

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        return self._paid

    @property
    def full(self) -> float:
        return OPEN if self.programme.reach is None else super().full

    @property
    def probe(self) -> float:
        return OPEN

    def range(self, settings: "PlanSettings") -> Range:
        return Range(0.0, 0.0, self.full)

    def growth(self, settings: "PlanSettings") -> float:
        return math.inf

    @property
    def columns(self) -> list[str]:
        return []

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        yield from ()


class Support(Mechanism):
    """A line with no modelled effect, such as management. It costs `unit_cost` times `today`, or either alone."""

    name = "support"
    modelled = False

    @classmethod
    def check(cls, programme: "Programme") -> None:
        if (programme.unit_cost is None and programme.today is None) or programme.today == FITTED:
            raise ValueError("Support needs its dollars a year, as unit_cost.")
        if programme.after_cut is not None or programme.minimum:
            raise ValueError("Support has no after_cut or minimum. Give its dollars as they are now, and any floor.")
        if programme.effect or programme.changes:
            raise ValueError("Support has no effect. Empty effect and changes, or choose another mechanism.")

    def _reach(self, model: Model) -> list[str]:
        return []

    def dollars(self, units: float | str | None) -> float:
        """The cost of a volume, such as today's or the floor."""
        price = 1.0 if self.programme.unit_cost is None else self.programme.unit_cost
        return price * (1.0 if units is None else float(units))

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        yield "Support, with no modelled effect"


MECHANISMS: dict[str, type[Mechanism]] = {each.name: each for each in Mechanism.__subclasses__()}


def not_known_infected(model: Model) -> list[str]:
    """Everyone who might be tested."""
    known = {*model.roles.diagnosed, *model.roles.on_art}
    return [name for name in model.people if name not in known]


def _check_action(programme: "Programme", needs_changes: bool) -> None:
    Mechanism.check(programme)
    if programme.effect is None or max(programme.effect, programme.effect_range[1]) > 1:
        raise ValueError("It needs an effect from 0 to 1, such as 0.6 or 60%.")
    if needs_changes and not programme.changes:
        raise ValueError("Say in changes which flow it acts on, such as diagnosis or art_start.")
