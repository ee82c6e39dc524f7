"""What a model's compartments and parameters mean for HIV programmes."""

from dataclasses import dataclass, field

LEVERS = ("prep", "testing", "treatment", "adherence", "condoms")
GROUPS = ("on_art", "diagnosed", "on_prep", "aids", "high_risk")
RATES = ("transmission", "recruitment", "mortality", "progression", "disruption")


@dataclass(frozen=True)
class Roles:
    """Names of compartments and parameters by role. `Model.declare` describes each."""

    on_art: tuple[str, ...] = ()
    diagnosed: tuple[str, ...] = ()
    on_prep: tuple[str, ...] = ()
    aids: tuple[str, ...] = ()
    high_risk: tuple[str, ...] = ()
    transmission: tuple[str, ...] = ()
    recruitment: tuple[str, ...] = ()
    mortality: tuple[str, ...] = ()
    progression: tuple[str, ...] = ()
    disruption: tuple[str, ...] = ()
    levers: dict[str, str] = field(default_factory=dict)
