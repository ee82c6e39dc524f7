"""How fast programmes may close, and which must hold steady, so that a plan is one that a ministry could follow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hivctl.planning._settings import CYCLE

# A programme surges if it rises by this share and then falls by as much.
_SURGE = 0.1
# A programme that will be needed again keeps this share of itself meanwhile, unless the money falls below this share.
_BRIDGE = 0.5
_STEADY_MONEY = 0.8


@dataclass(frozen=True, eq=False)
class Pace:
    """`kept` is each year's money beyond the minimum, as a share of the year before's and at most 1.

    In the first funding cycle, the programmes that are `capped` do not rise, and those that are `held` do not fall.
    Those that are `bridged` keep to a lowest level by year.
    """

    kept: np.ndarray
    capped: tuple[int, ...] = ()
    held: tuple[int, ...] = ()
    bridged: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, spare: np.ndarray) -> "Pace":
        """For money beyond the minimum, as a share of the status quo's in each year."""
        shares = np.concatenate([[1], spare]) + 1e-12
        return cls(np.minimum(shares[1:] / shares[:-1], 1))

    def steadier(self, schedule: np.ndarray, today: np.ndarray, indices: Iterable[int]) -> "Pace | None":
        """A pace that rules out this schedule's surges and lapses. None if it has none.

        Spare money would go for a year or two to whatever can grow fastest, and a programme would close only to open
        again. To rise or else to fall is no convex constraint, so each such programme picks a side between searches.
        """
        pace = self
        for index in (index for index in indices if today[index]):
            levels = schedule[:, index]
            if index not in self.capped + self.held and self._surges(levels, today[index]):
                if levels[: CYCLE + 1].mean() > today[index]:
                    pace = replace(pace, held=(*pace.held, index))
                else:
                    pace = replace(pace, capped=(*pace.capped, index))
            if index not in self.bridged and (bridge := self._bridge(levels, today[index])) is not None:
                pace = replace(pace, bridged={**pace.bridged, index: bridge})
        return None if pace is self else pace

    def _surges(self, levels: np.ndarray, today: float) -> bool:
        cycle = levels[: CYCLE + 1]
        peak = int(cycle.argmax())
        affordable = cycle[peak] * np.prod(self.kept[peak + 1 : CYCLE + 1])
        return bool(cycle[peak] > (1 + _SURGE) * today and cycle[peak:].min() < (1 - _SURGE) * affordable)

    def _bridge(self, levels: np.ndarray, today: float) -> np.ndarray | None:
        highest_later = np.maximum.accumulate(levels[::-1])[::-1]
        lowest = _BRIDGE * np.minimum(today, highest_later) * (np.cumprod(self.kept) > _STEADY_MONEY)
        return lowest if (lowest - levels > _SURGE * today).any() else None
