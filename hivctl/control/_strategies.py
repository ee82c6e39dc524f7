"""The table of strategies: each subset of the controls, optimised and ranked by cost-effectiveness."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, Progress, SolverError, unknown, warn
from hivctl.control._problem import InfeasibleError
from hivctl.control._solve import Optimum
from hivctl.control._statement import Guess, Statement, prefixed
from hivctl.control._terms import Term
from hivctl.dynamics import latex

_NO_CONTROL = "none"
# Each control doubles the number of problems to solve.
_MOST_CONTROLS = 6
# A subset of the controls has done better than all of them if by this share of the strategies' range of objectives.
_BETTER = 1e-3

# Optima differ by rounding. Costs or effects that are nearer than this share of their range are equal.
_TIE = 1e-5


class Strategies:
    """The subsets of a problem's controls, where `full` is the optimum with all and those left out are `unused`.

    Each is optimised once, however many costs and effects it is then judged by.
    """

    def __init__(self, statement: Statement, full: Optimum, unused: Mapping[str, Any]) -> None:
        self._statement = statement
        self._full = full
        self._unused = unused
        self._optima: dict[tuple[str, ...], Optimum | None] = {tuple(statement.controls): full}

    def table(self, cost: Term, effect: Term, only: Any, say: Progress) -> pd.DataFrame:
        """What `Solution.strategies` returns."""
        terms = [self._statement.objective, cost, effect]
        idle = self._statement.with_only([], self._unused)
        rows = {_NO_CONTROL: [*idle.values(terms, {}, self._full.until), True]}
        chosen = _subsets(list(self._statement.controls), only)
        for number, names in enumerate(chosen, 1):
            statement = self._statement.with_only(names, self._unused)
            optimum = self._optimum(statement, prefixed(f"Strategy {number} of {len(chosen)}. ", say))
            if optimum is None:
                rows[_name(names)] = [np.nan, np.nan, np.nan, True]
            else:
                rows[_name(names)] = [*statement.values(terms, optimum.controls, optimum.until), optimum.trusted]
        values = pd.DataFrame.from_dict(rows, orient="index", columns=["objective", "cost", "effect", "trusted"])
        table = ranked(values.rename_axis("strategy"))
        self._warn_of(table)
        return table

    def _optimum(self, statement: Statement, say: Progress) -> Optimum | None:
        """With the full optimum as the first start. None if the constraints cannot be met."""
        names = tuple(statement.controls)
        if names not in self._optima:
            try:
                self._optima[names] = statement.solve(Guess(self._full.controls, self._full.until), say)
            except InfeasibleError:
                self._optima[names] = None
            except SolverError as error:
                raise SolverError(
                    f"Strategy {_name(names)!r} was not solved; only= can leave it out. {error}"
                ) from None
        return self._optima[names]

    def _warn_of(self, table: pd.DataFrame) -> None:
        if doubtful := list(table.index[~table["trusted"]]):
            warn(f"These strategies are not to be trusted: {', '.join(doubtful)}.")
        optimised = table.drop(index=_NO_CONTROL).dropna(subset=["objective"])
        if len(optimised) and (optimised["averted"] < 0).all():
            warn("Every strategy raises the effect. It should be a harm to avert: put a minus before a benefit.")
        lead = self._statement.sign * (self._full.objective - optimised["objective"])
        if (lead > _BETTER * (table["objective"].max() - table["objective"].min())).any():
            warn(
                f"Strategy {lead.idxmax()!r} has a better objective than all the controls together. Either an unused "
                "control's value is outside its range, or this optimum is only a local one: try more starts."
            )


def _subsets(controls: list[str], only: Any) -> list[tuple[str, ...]]:
    """Those asked for, or all, with the smaller first and without the empty one."""
    if only is None:
        if len(controls) > _MOST_CONTROLS:
            raise InputError(
                f"{len(controls)} controls make {2 ** len(controls) - 1:,} strategies. "
                f"Name those that you want, as in only=[{controls[:1]}, {controls[:2]}]."
            )
        return [chosen for size in range(1, len(controls) + 1) for chosen in combinations(controls, size)]
    if isinstance(only, str) or not isinstance(only, Iterable):
        raise InputError(f"only must be a list of strategies, each a list of controls, as in [{controls[:1]}].")
    subsets = []
    for strategy in only:
        names = list(strategy) if isinstance(strategy, list | tuple | set) else [strategy]
        for name in names:
            if not isinstance(name, str) or name not in controls:
                raise unknown("control", name, controls)
        subsets.append(tuple(name for name in controls if name in names))
    return sorted(dict.fromkeys(filter(None, subsets)), key=len)


def _name(controls: Sequence[str]) -> str:
    return " + ".join(controls)


def ranked(values: pd.DataFrame) -> pd.DataFrame:
    """Add the ratios and dominance to strategies with a `cost` and an `effect`, and sort them by cost.

    The first is the comparator. Of two equal strategies, the later is dominated.
    """
    table = values.copy()
    table["added_cost"] = table["cost"] - table["cost"].iloc[0]
    table["averted"] = table["effect"].iloc[0] - table["effect"]
    helps = table["averted"] > _TIE * table["averted"].abs().max()
    table["acer"] = table["added_cost"] / table["averted"].where(helps)
    table["icer"] = np.nan
    table["dominance"] = np.where(table["cost"].isna(), "infeasible", "")

    points = table[["added_cost", "averted"]].dropna()
    dominated = _dominated(points)
    table.loc[dominated, "dominance"] = "dominated"
    contenders = points.drop(index=dominated).sort_values("added_cost")
    frontier = _frontier(contenders)
    table.loc[contenders.index.difference(frontier), "dominance"] = "extendedly dominated"
    steps = points.loc[frontier].diff()
    table.loc[frontier, "icer"] = steps["added_cost"] / steps["averted"]
    table["trusted"] = table.pop("trusted")
    table["efficiency_index"] = efficiency_index(table)
    return table.sort_values("cost", kind="stable")


def efficiency_index(table: pd.DataFrame) -> pd.Series:
    """The percentage of the effect under no control that each strategy averts. NaN if there is none to avert."""
    without_control = (table["effect"] + table["averted"]).abs()
    return 100 * table["averted"] / without_control.where(without_control > _TIE * table["effect"].abs().max())


def strategy_label(strategy: str, label: Callable[[str], str]) -> str:
    """A strategy's name, with the `label` of each of its controls."""
    return "No control" if strategy == _NO_CONTROL else " + ".join(map(label, strategy.split(" + ")))


def strategies_latex(table: pd.DataFrame, caption: str) -> str:
    """The table that a paper prints. A strategy that is off the frontier has the reason in place of its ICER."""
    reasons = table["dominance"].replace({"extendedly dominated": "ext. dominated"})
    columns = {
        "Strategy": [latex.Math(strategy_label(name, latex.symbol)) for name in table.index],
        "Cost": table["cost"],
        "Effect averted": table["averted"],
        "Efficiency index (%)": table["efficiency_index"].round(1),
        "ACER": table["acer"],
        "ICER": table["icer"].astype(object).where(reasons == "", reasons),
    }
    if doubtful := list(table.index[~table["trusted"]]):
        caption += f" Not to be trusted: {', '.join(doubtful)}."
    return latex.table(pd.DataFrame(columns), caption.strip())


def _dominated(points: pd.DataFrame) -> list[str]:
    """Those for which another costs no more and averts no less."""
    merits = points.to_numpy() * [-1, 1]
    tie = _TIE * np.ptp(merits, axis=0)
    dominated: list[str] = []
    for position in reversed(range(len(points))):
        rivals = ~points.index.isin([*dominated, points.index[position]])
        if (merits[rivals] >= merits[position] - tie).all(axis=1).any():
            dominated.append(points.index[position])
    return dominated


def _frontier(points: pd.DataFrame) -> list[str]:
    """Of undominated strategies in order of cost, those whose incremental ratios rise."""

    def ratio(earlier: str, later: str) -> float:
        step = points.loc[later] - points.loc[earlier]
        return step["added_cost"] / step["averted"]

    frontier: list[str] = []
    for name in points.index:
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], name):
            frontier.pop()
        frontier.append(name)
    return frontier
