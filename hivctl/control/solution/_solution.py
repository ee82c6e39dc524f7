"""The result of `optimize`, and all that a paper prints from it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import Files, InputError, Progress, Result, Table, parse_json, reporter
from hivctl.control._figures import strategy_figure
from hivctl.control.problem import Constraint, Term
from hivctl.control.single import Optimum
from hivctl.control.solution import _storage
from hivctl.control.solution._guess import read_schedule
from hivctl.control.solution._statement import QUIET_SECONDS, Statement
from hivctl.control.solution._strategies import Strategies
from hivctl.dynamics import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.control.solution._conditions import Conditions

_MOST_PANELS = 16


@dataclass(eq=False)
class _Derived:
    """What has been worked out from a solution so far."""

    strategies: Strategies | None = None
    strategy_table: pd.DataFrame | None = None
    conditions: "Conditions | None" = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Optimum, Result):
    """A locally optimal schedule. Its objective, table and constraints come from running it again through CVODES.

    Attributes:
        objective: Its value under the schedule.
        table: The compartments, outputs and controls, indexed by time.
        controls: Each as a `Curve`, ready for `simulate(params=...)`.
        until: The end time: the one given, or the best one if it was free.
        costates: The change in the objective per person added to a compartment, at each time.
        constraints: Each one's `value`, `bound` and `shadow_price`, the change in the objective per unit rise in the
            bound.
        binding: Whether each constraint holds the schedule back.
        path_prices: The shadow price of each `always` constraint per unit time, from each time to the next.
        checks: The relative errors that CVODES found, and the residual of Pontryagin's conditions.
        optima: The objective that each start reached, or NaN if it failed.
        intervals: How many cells the states were solved on.
        method: "collocation", "condensed collocation" or "shooting".
        doubt: Why the result is not `trusted`, or "".
    """

    kind = "solution"

    statement: Statement
    _derived: _Derived = field(default_factory=_Derived)

    @property
    def model(self) -> Model:
        """The model, as it was when it was optimised."""
        return self.statement.model

    @property
    def strategy_table(self) -> pd.DataFrame | None:
        """The table that `strategies` last returned. It is saved with the solution, and shown in its report."""
        return self._derived.strategy_table

    def value(self, term: Term | Constraint, controls: "Mapping[str, Any] | Optimum | None" = None) -> float:
        """Evaluate any term, from the start to `until`.

        Args:
            term: Made of `integral` and `final`. A constraint gives its left side: for `always`, the worst.
            controls: Another schedule: a solution, or a number, `Curve` or Series for each control. Those left out have
                the model's own values, so `{}` is no control at all. By default, this solution's schedule.

        Returns:
            The term's value, by CVODES.
        """
        terms = [self.statement.own("term", term)]
        if controls is None:
            return float(self.statement.values(terms, self.controls, self.until)[0])
        fixed = self.statement.with_only([], read_schedule(controls, self.controls))
        return float(fixed.values(terms, {}, self.until)[0])

    def strategies(
        self,
        cost: Term,
        effect: Term,
        *,
        unused: Mapping[str, Any] | None = None,
        only: Iterable[Sequence[str]] | None = None,
        progress: Progress | bool | None = None,
    ) -> pd.DataFrame:
        """Optimise each subset of the controls for the same objective and constraints, and compare them.

        Args:
            cost: What a strategy costs, such as `integral(20 * u**2)`.
            effect: The harm that it should avert, such as `integral("new_infections")`. Put a minus before a benefit.
            unused: The value of each control in a strategy that leaves it out. By default, the model's own.
            only: The strategies to compare, each a list of controls. By default, all.
            progress: As in `optimize`.

        Returns:
            A row for each strategy, in order of cost, with its `objective`, `cost` and `effect`. `added_cost` and
            `averted` are against the strategy "none", and `acer` is their ratio. `icer` is the same ratio against the
            next cheaper strategy that is not dominated. `dominance` is "dominated" if another costs no more and averts
            no less, "extendedly dominated" if a mixture of two does, "infeasible" if the constraints cannot be met, and
            otherwise "". `trusted` is false if its optimum is in doubt.
        """
        if isinstance(cost, Constraint) or isinstance(effect, Constraint):
            raise InputError("cost and effect are terms, such as integral(u**2), with no <= or >=.")
        cost = self.statement.own("cost", cost)
        effect = self.statement.own("effect", effect)
        if unused is None:
            strategies = self._derived.strategies or Strategies(self.statement, self, {})
            self._derived.strategies = strategies
        else:
            strategies = Strategies(self.statement, self, read_schedule(unused, self.controls))
        with reporter(progress, after=QUIET_SECONDS) as say:
            self._derived.strategy_table = strategies.table(cost, effect, only, say)
        return self._derived.strategy_table.copy()

    def plot_strategies(self, table: pd.DataFrame | None = None) -> "Figure":
        """Draw the cost-effectiveness plane, with its frontier.

        Args:
            table: One that `strategies` returned. By default, the last.

        Returns:
            A matplotlib figure.
        """
        table = self.strategy_table if table is None else table
        if not isinstance(table, pd.DataFrame) or "dominance" not in table:
            raise InputError("There are no strategies to draw. First call strategies(cost=..., effect=...).")
        return strategy_figure(table)

    def conditions(self) -> "Conditions":
        """Derive the necessary conditions of Pontryagin's principle, in the model's own names.

        Returns:
            The `hamiltonian`, `adjoints`, `transversality` and `controls` as SymPy expressions. Print it for text, or
            call its `latex()`.
        """
        from hivctl.control.solution._conditions import derive

        if self._derived.conditions is None:
            self._derived.conditions = derive(self.statement, self)
        return self._derived.conditions

    @property
    def warnings(self) -> list[str]:
        """Why the schedule, or any strategy in `strategy_table`, is not to be trusted."""
        warnings = [f"The schedule is not to be trusted: {self.doubt}"] if self.doubt else []
        table = self.strategy_table
        if table is not None and not table["trusted"].all():
            warnings.append(f"These strategies are not to be trusted: {', '.join(table.index[~table['trusted']])}.")
        return warnings

    def to_summary(self) -> dict[str, Any]:
        content = {
            "objective": self.objective,
            "until": self.until,
            "controls": list(self.controls),
            "constraints": self.constraints.reset_index().to_dict("records"),
            "checks": self.checks,
            "method": self.method,
        }
        return {"model": self.model.name, "solution": content}

    def to_tables(self) -> list[Table]:
        tables = {"trajectories": self.table, "costates": self.costates, "strategies": self.strategy_table}
        return [
            Table(name, rows.reset_index(allow_duplicates=True)) for name, rows in tables.items() if rows is not None
        ]

    def to_files(self) -> Files:
        files: Files = {"solution.json": self.to_dict()}
        with suppress(InputError):  # The report says why there are no conditions.
            conditions = self.conditions()
            files |= {"conditions.txt": f"{conditions}\n", "conditions.tex": f"{conditions.latex()}\n"}
        return files

    @classmethod
    def from_folder(cls, folder: Path) -> "Solution":
        return cls.from_dict(parse_json(folder / "solution.json"))

    def to_dict(self) -> dict[str, Any]:
        """The solution and its problem as plain data."""
        return _storage.encode(self.statement, self, self.strategy_table)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Solution":
        """The inverse of `to_dict`. It runs no stored code."""
        statement, optimum, strategies = _storage.decode(data)
        return cls(**vars(optimum), statement=statement, _derived=_Derived(strategy_table=strategies))

    def _overview(self) -> pd.DataFrame:
        compartments = self.model.compartments
        if len(compartments) <= _MOST_PANELS:
            return super()._overview()
        stages = [compartment.base for compartment in compartments.values()]
        totals = self.table[list(compartments)].T.groupby(pd.Index(stages), sort=False).sum().T
        if len(totals.columns) > _MOST_PANELS:
            infected = [name for name in self.model.people if compartments[name].infected]
            groups = {"infected": infected, "everyone": list(self.model.people)}
            totals = pd.DataFrame({label: self.table[names].sum(axis="columns") for label, names in groups.items()})
        return pd.concat([self.table[list(self.controls)], totals], axis="columns")

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution.from_dict, (self.to_dict(),)
