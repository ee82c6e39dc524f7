"""`optimize`, its result, and all that a paper prints from it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import (
    FigureOptions,
    Files,
    Format,
    InputError,
    Progress,
    Result,
    SolverError,
    Table,
    parse_json,
    reading,
    reporter,
    unchanged,
    warn,
)
from hivctl.control._figures import schedule_figure, strategy_figure
from hivctl.control._problem import constraint_list
from hivctl.control._solve import Optimum, checked_settings
from hivctl.control._statement import QUIET_SECONDS, Statement, checked_end, read_guess, read_schedule
from hivctl.control._strategies import Strategies, efficiency_index, strategies_latex, strategy_label
from hivctl.control._terms import Constraint, Summand, Term
from hivctl.dynamics import Curve, Params, System, encode_model, simulate
from hivctl.epi import Model, decode_model

_USUAL_STARTS = 3

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.control._conditions import Conditions

_MOST_PANELS = 16
_STRATEGIES_CAPTION = (
    "Cost-effectiveness of the strategies. ACER is the added cost for each unit of effect averted, against no control, "
    "and ICER the same against the next cheaper strategy that is not dominated."
)

# Version 2 has the method among its settings.
_FORMAT = Format("The stored solution", unchanged)
_TABLES = "table", "costates", "constraints", "path_prices"
# The model's encoding keeps expressions by name. This begins the names of the terms' ones, among the parameters'.
_QUANTITY = "quantity of a term, "


def optimize(
    model: Model,
    controls: Mapping[str, tuple[float, float]],
    until: float | tuple[float, float],
    *,
    minimize: Term | None = None,
    maximize: Term | None = None,
    subject_to: Iterable[Constraint] = (),
    params: Params | None = None,
    start: float = 0.0,
    intervals: int = 200,
    control_intervals: int | Sequence[float] | None = None,
    kind: Literal["linear", "step"] = "linear",
    max_change: Mapping[str, float] | None = None,
    guess: "Solution | Mapping[str, Any] | None" = None,
    method: Literal["collocation", "shooting"] | None = None,
    degree: int | None = None,
    starts: int | None = None,
    tolerance: float = 1e-6,
    progress: Progress | bool | None = None,
) -> "Solution":
    """Find the best course in time of some parameters. The optimum is a local one.

    Several starts are compared by quick runs of shooting, and the best is solved by direct collocation, or by shooting
    if the model is large. It is run again through CVODES, and the mesh is refined until the two agree.

    Args:
        model: Any model.
        controls: The parameters to steer, each with its (lowest, highest) value.
        until: The end time; or (earliest, latest), to find the best end between the two.
        minimize: The objective, made of `integral` and `final` terms.
        maximize: An objective to make as large as possible instead.
        subject_to: Constraints: comparisons of such terms, or `always`.
        params: Values for other parameters, and start values by compartment name, as in `simulate`.
        start: The time at which the run starts.
        intervals: How many equal intervals the run is divided into. Those in which a linear control jumps from one end
            of its range to the other are divided further.
        control_intervals: A coarser grid for the controls: a count of intervals, or a list of times.
        kind: "linear" joins the controls' values by straight lines, and "step" holds each through its interval.
        max_change: For some controls, the largest change per unit time.
        guess: Where to start: an earlier solution, or a number, `Curve` or pandas Series for some controls.
        method: "collocation" or "shooting". By default it is collocation for up to 18 compartments, and for any stiff
            model. The solution's `method` says which was used.
        degree: That of collocation's polynomials, from 1 to 9. By default 3. Giving it asks for collocation.
        starts: How many starts to try: the guess, and then constant controls. By default 3, or the guess alone.
        tolerance: The relative error allowed in the states, the objective and the constraints.
        progress: Whether to show a line of progress, or a function to call with each. By default a long solve shows
            it in a terminal or a notebook.

    Returns:
        A solution, with the `objective`, a `table` by time, the `controls` as curves, `costates`, and `trusted`.
        Its methods `value`, `strategies` and `conditions` give what a paper prints.

    Raises:
        SolverError: If the constraints cannot be met, or no optimum is found.

    Example:
        >>> m = hc.models.get("adherence")
        >>> cost = hc.integral(m["I"] + 4000 * m["theta"] ** 2)
        >>> p = hc.optimize(m, {"theta": (0, 3)}, until=10, minimize=cost)
        >>> print(p.conditions())
    """
    if not isinstance(controls, Mapping) or not controls:
        raise InputError("controls must map at least one parameter to its range, as in {'u': (0, 0.5)}.")
    if starts is None:
        starts = _USUAL_STARTS if guess is None else 1
    if isinstance(control_intervals, Iterable):
        control_intervals = list(control_intervals)
    settled = System(model, params, [name for name in controls if name in getattr(model, "parameters", ())]).params
    statement = Statement(
        model=model.copy(),
        controls=dict(controls),
        until=checked_end(until, start),
        minimize=minimize,
        maximize=maximize,
        subject_to=constraint_list(subject_to),
        params=settled,
        start=start,
        intervals=intervals,
        control_intervals=control_intervals,
        kind=kind,
        max_change=dict(max_change) if isinstance(max_change, Mapping) else max_change,
        settings=checked_settings(degree, starts, tolerance, method=method),
    )
    with reporter(progress, after=QUIET_SECONDS) as say:
        optimum = statement.solve(read_guess(guess, list(controls)), say)
    if optimum.doubt:
        warn(f"The schedule is not to be trusted: {optimum.doubt}")
    return Solution(**vars(optimum), statement=statement)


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
        method: "collocation" or "shooting". It is "condensed collocation" if the equations of collocation were solved
            one cell at a time, as they are for a large model.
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
            otherwise "". `trusted` is false if its optimum is in doubt. `efficiency_index` is the percentage of the
            effect under "none" that it averts.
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

    def strategies_latex(self, table: pd.DataFrame | None = None, caption: str = _STRATEGIES_CAPTION) -> str:
        """Write the table of strategies for a paper.

        Args:
            table: One that `strategies` returned. By default, the last.
            caption: Plain text, or "" for none.

        Returns:
            A LaTeX `table` environment that fits the page.
        """
        return strategies_latex(self._strategy_table(table), caption)

    def plot(
        self,
        *names: str,
        unused: Mapping[str, Any] | None = None,
        compare: bool = True,
        **options: Unpack[FigureOptions],
    ) -> "Figure":
        """Draw the schedule and what follows from it, beside the run with no control.

        Args:
            *names: Columns of `table`, each for a panel. By default, the controls and the compartments. A large model's
                are added up over its strata.
            unused: The value of each control in the run with no control. By default, the model's own.
            compare: False leaves that run out.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        columns = self._columns(names)
        runs = {"": self.table}
        if compare:
            runs |= self._without_control(read_schedule({} if unused is None else unused, self.controls))
        shown = {key: table[columns] if columns else self._overview(table) for key, table in runs.items()}
        return schedule_figure(shown.pop(""), self.controls, shown, self.model.label, self.trusted, **options)

    def plot_strategies(self, table: pd.DataFrame | None = None, **options: Unpack[FigureOptions]) -> "Figure":
        """Draw the cost-effectiveness plane, with its frontier.

        Args:
            table: One that `strategies` returned. By default, the last.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        label = partial(strategy_label, label=partial(self.model.label, short=True))
        return strategy_figure(self._strategy_table(table), label, **options)

    def conditions(self) -> "Conditions":
        """Derive the necessary conditions of Pontryagin's principle, in the model's own names.

        Returns:
            The `hamiltonian`, `adjoints`, `transversality` and `controls` as SymPy expressions. Print it for text, or
            call its `latex()`.
        """
        from hivctl.control._conditions import derive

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
        if self.strategy_table is not None:
            files["strategies.tex"] = self.strategies_latex()
        with suppress(InputError):  # The report says why there are no conditions.
            conditions = self.conditions()
            files |= {"conditions.txt": f"{conditions}\n", "conditions.tex": f"{conditions.latex()}\n"}
        return files

    @classmethod
    def from_folder(cls, folder: Path) -> "Solution":
        return cls.from_dict(parse_json(folder / "solution.json"))

    def to_dict(self) -> dict[str, Any]:
        """The solution and its problem as plain data."""
        return _encode(self.statement, self, self.strategy_table)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Solution":
        """The inverse of `to_dict`. It runs no stored code."""
        statement, optimum, strategies = _decode(data)
        return cls(**vars(optimum), statement=statement, _derived=_Derived(strategy_table=strategies))

    def _strategy_table(self, given: pd.DataFrame | None) -> pd.DataFrame:
        table = self.strategy_table if given is None else given
        if not isinstance(table, pd.DataFrame) or "dominance" not in table:
            raise InputError("There is no table of strategies. First call strategies(cost=..., effect=...).")
        return table

    def _without_control(self, unused: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
        """The run's `table`, by what a key calls it."""
        statement = self.statement.with_only([], unused)
        times = self.table.index.to_numpy()
        try:
            run = simulate(
                self.model, params=statement.params, start=statement.start, times=times, outputs=[*self.table]
            )
        except SolverError as error:
            warn(f"The run with no control is left out of the figure. {error}")
            return {}
        own = [name for name in self.controls if name not in unused]
        return {"No control" + " (the model's own values)" * run.table[own].to_numpy().any().item(): run.table}

    def _overview(self, table: pd.DataFrame) -> pd.DataFrame:
        compartments = self.model.compartments
        if len(compartments) <= _MOST_PANELS:
            return table[[*self.controls, *compartments]]
        stages = [compartment.base for compartment in compartments.values()]
        totals = table[list(compartments)].T.groupby(pd.Index(stages), sort=False).sum().T
        if len(totals.columns) > _MOST_PANELS:
            infected = [name for name in self.model.people if compartments[name].infected]
            groups = {"infected": infected, "everyone": list(self.model.people)}
            totals = pd.DataFrame({label: table[names].sum(axis="columns") for label, names in groups.items()})
        return pd.concat([table[list(self.controls)], totals], axis="columns")

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution.from_dict, (self.to_dict(),)


def _encode(statement: Statement, optimum: Optimum, strategies: pd.DataFrame | None) -> dict[str, Any]:
    """Strict JSON, in which a number that is not finite is its name."""
    result = {name: _encode_table(getattr(optimum, name)) for name in _TABLES} | {
        "objective": _number(optimum.objective),
        "controls": {name: [list(c.times), list(c.values)] for name, c in optimum.controls.items()},
        "binding": list(optimum.binding),
        "checks": {name: _number(value) for name, value in optimum.checks.items()},
        "optima": [_number(value) for value in optimum.optima],
        "intervals": optimum.intervals,
        "method": optimum.method,
        "doubt": optimum.doubt,
    }
    compared = None if strategies is None else _encode_table(strategies)
    return _FORMAT.stamp({"problem": _encode_statement(statement), "result": result, "strategies": compared})


def _decode(data: Mapping[str, Any]) -> tuple[Statement, Optimum, pd.DataFrame | None]:
    """The inverse of `_encode`."""
    data = _FORMAT.upgrade(data)
    with reading(_FORMAT.name):
        statement = _decode_statement(data["problem"])
        result = data["result"]
        kind: Any = statement.kind
        optimum = Optimum(
            **{name: _decode_table(result[name]) for name in _TABLES},
            objective=float(result["objective"]),
            controls={name: Curve(times, values, kind) for name, (times, values) in result["controls"].items()},
            binding=tuple(map(bool, result["binding"])),
            checks={name: float(value) for name, value in result["checks"].items()},
            optima=tuple(map(float, result["optima"])),
            intervals=int(result["intervals"]),
            method=str(result["method"]),
            doubt=str(result["doubt"]),
        )
        if data["strategies"] is None:
            return statement, optimum, None
        strategies = _decode_table(data["strategies"])
        return statement, optimum, strategies.assign(efficiency_index=efficiency_index(strategies))


def _encode_statement(statement: Statement) -> dict[str, Any]:
    expressions: dict[str, ca.SX] = {}

    def encode_term(term: Term) -> dict[str, Any]:
        parts = []
        for part in term.parts:
            quantity: Any = part.quantity
            if not isinstance(quantity, str):
                quantity = len(expressions)
                expressions[f"{_QUANTITY}{quantity}"] = ca.SX(part.quantity)
            parts.append(vars(part) | {"quantity": quantity})
        return {"parts": parts, "constant": term.constant}

    objective = encode_term(statement.objective)
    constraints = [vars(constraint) | {"term": encode_term(constraint.term)} for constraint in statement.subject_to]
    return {
        "model": encode_model(statement.model, statement.params | expressions),
        "controls": {name: [_number(end) for end in ends] for name, ends in statement.controls.items()},
        "until": np.array(statement.until).tolist(),
        "maximize": statement.sign < 0,
        "objective": objective,
        "subject_to": constraints,
        "start": float(statement.start),
        "intervals": int(statement.intervals),
        "control_intervals": np.array(statement.control_intervals).tolist(),
        "kind": statement.kind,
        "max_change": {name: float(most) for name, most in (statement.max_change or {}).items()},
        "settings": asdict(statement.settings),
    }


def _decode_statement(data: Mapping[str, Any]) -> Statement:
    model, params = decode_model(data["model"])

    def decode_term(stored: Mapping[str, Any]) -> Term:
        parts = []
        for part in stored["parts"]:
            quantity = part["quantity"]
            if not isinstance(quantity, str):
                quantity = params.pop(f"{_QUANTITY}{quantity}")
            parts.append(Summand(**part | {"quantity": quantity}))
        return Term(tuple(parts), float(stored["constant"]))

    objective = decode_term(data["objective"])
    constraints = [Constraint(**stored | {"term": decode_term(stored["term"])}) for stored in data["subject_to"]]
    return Statement(
        model=model,
        controls={name: (float(lowest), float(highest)) for name, (lowest, highest) in data["controls"].items()},
        until=checked_end(data["until"], data["start"]),
        minimize=None if data["maximize"] else objective,
        maximize=objective if data["maximize"] else None,
        subject_to=constraints,
        params=params,
        start=data["start"],
        intervals=data["intervals"],
        control_intervals=data["control_intervals"],
        kind=data["kind"],
        max_change=data["max_change"],
        settings=checked_settings(**data["settings"]),
    )


def _encode_table(table: pd.DataFrame) -> dict[str, Any]:
    columns = []
    for name, column in table.items():
        numeric = column.dtype.kind == "f"
        columns.append([name, numeric, [_number(value) for value in column] if numeric else column.tolist()])
    return {"index": [table.index.name, table.index.tolist()], "columns": columns}


def _decode_table(data: Mapping[str, Any]) -> pd.DataFrame:
    label, index = data["index"]
    columns = [[float(value) for value in values] if numeric else values for _, numeric, values in data["columns"]]
    table = pd.DataFrame(dict(enumerate(columns)), pd.Index(index, name=label))
    return table.set_axis([name for name, *_ in data["columns"]], axis="columns")


def _number(value: float) -> float | str:
    return float(value) if np.isfinite(value) else repr(float(value))
