"""The best use of an HIV budget in a fitted country. This module is the package's interface."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hivctl.base import InputError, unknown, warn
from hivctl.country import CountryFit
from hivctl.planning._defaults import default_programmes
from hivctl.planning._figures import SCENARIOS
from hivctl.planning._local import with_threshold
from hivctl.planning._plan_base import BasePlan
from hivctl.planning._planner import PlanProblem
from hivctl.planning._programme import Programme
from hivctl.planning._released import levers_named, with_start_year
from hivctl.planning._result import Plan, Score
from hivctl.planning._schedule_file import check_scenario_name, read_schedules
from hivctl.planning._settings import PlanSettings, budget_years, decision_years, parse_settings
from hivctl.planning._specification import check_plan
from hivctl.planning._spreadsheets import programme_table, read_programmes, write_programmes
from hivctl.planning._validation import SettingsTable, input_error

__all__ = [
    "SCENARIOS",
    "BasePlan",
    "Plan",
    "PlanProblem",
    "PlanSettings",
    "Planner",
    "Programme",
    "Score",
    "SettingsTable",
    "budget_years",
    "check_plan",
    "check_scenario_name",
    "decision_years",
    "default_programmes",
    "input_error",
    "levers_named",
    "parse_settings",
    "plan",
    "programme_table",
    "read_programmes",
    "with_start_year",
    "with_threshold",
    "write_programmes",
]


def plan(fit: CountryFit | Plan, *, progress: Callable[[str], None] | None = None, **settings: Any) -> Plan:
    """Find the best use of an HIV budget, year by year, across a country's posterior.

    By default: the fewest discounted DALYs over 20 years for 1.15 times status-quo spending on the modelled
    programmes. Any budget has an answer. When money is short, other programmes are cut first, and then ART and the
    minimum package.

    Args:
        fit: What `fit_country` returned. An earlier plan stands for its fit, not its settings.
        progress: Called with a short line at each stage.
        total: The money for the whole response, support included: a share of all of today's spending, such as "70%";
            dollars a year; or a list by year whose last figure holds.
        spending: A table of today's spending, with the columns `programme`, `funder` and `usd`. It sets the prices,
            and its lines that match no programme are support.
        funding: In place of `total`, a table with the columns `year`, `funder` and `usd`, and any `programme` that the
            money is tied to. Its last year holds.
        budget: In place of `total`, a multiple of status-quo spending on the modelled programmes alone (below 1 is a
            cut), or a list with one for each year.
            The default is 1.15, but there is none for the objectives net_benefit, effort and cost.
        amount: US dollars in place of `budget`: a discounted total, a list by year, or with `by_year`,
            `budget_from` or `budget_until` the sum for each year.
        by_year: True holds each year to its own budget, and False lets money move between years. By default money
            moves only in a plan of levers, such as one for `cascade`.
        budget_from: The first year of the budget. Earlier years have today's money.
        budget_until: Its last year. Later years have today's money.
        protect_art: Take nobody off ART while anything else can be cut. True by default.
        programmes: A CSV or xlsx file, or a list of `Programme`, in place of the model's default table. Rows
            without a mechanism amend the defaults. ART is always paid for.
        costs: Unit costs in dollars by programme, such as {"art": 120}; or by year, as a list whose last figure holds
            or as {"art": {2030: 120}}. Among levers, "test" and "linkage" name the prices of testing and treatment.
        objective: The fewest "dalys", "infections" or "deaths"; the most "net_benefit"; the least "effort"
            (untreated infection plus squared levels); or the least "cost" that meets the targets.
        targets: A dict with a `year` (2030) and any of `diagnosed`, `on_art` and `suppressed` (such as 0.95),
            `incidence_fall` (since `baseline_year`), `reproduction_number` and `dalys_averted`. With `probability`,
            each holds with that chance, and not on average. With no objective or budget, they are met at least cost.
            With a `total` or `funding` that cannot meet them, they give the need, and the plan buys the best health.
        willingness_to_pay: The threshold, in dollars per DALY averted. By default 500 in sub-Saharan Africa, and
            half of GDP per head elsewhere.
        effort_weight: For the effort objective, what a programme's full level costs, against today's untreated
            infection.
        years: The length of the plan. 20 by default.
        start_year: Its first year. By default the year after the data.
        years_after: Years after the plan whose health and costs still count. 30 by default.
        discount: The yearly discount rate of money and health. 0.03 by default.
        levers: The names of the programmes that may change. The others stay as today. For `cascade` the default is
            prep, testing and treatment, and it also has adherence and condoms.
        fixed: The programmes and lines of support that stay as today; or a dict of the volume a year to hold each at.
        closing: The largest share of a programme that is closed in a year, unless the money forces more. A third by
            default. 1 lets programmes start and stop at any time.
        limits: The lowest and highest level by programme, such as {"testing": (1, 3)}. A level is a programme's
            coverage. For a lever it is a multiple of today's effort (testing, treatment) or a share of its reach.
        growth: The most that a level may rise in a year: one number, or a dict by programme.
        knots: How many years have levels of their own, with straight lines between. 5 by default, and every year
            in a plan of levers.
        change: The largest share by which a lever may change in a year. 0.1 by default, and 1 is no limit.
        scale_up_years: Levers may rise only in this many first years. By default half of the plan.
        steady_years: The final years in which levers stay the same. 5 by default.
        risk: Be best for the posterior's "mean", for its worst tail ("cvar"), or for the "best_fit" alone.
        tail: For cvar, the share of worst draws that count. 0.1 by default.
        draws: Posterior draws to optimise on. 128 by default, or 16 for a model of over 40 compartments.
        report_draws: Other draws, to report on. 1,000 by default, or 256 for such a model.
        shock: An unforeseen loss of services: a dict with any of `year`, `years` (2), `depth` (0.5) and
            `recovery_budget` (1).
        schedule: A file with your own schedule, scored as the scenario "own"; or a list of files, named by their stems
            or by a column `scenario`. The columns are `year`, `programme` and either `people` or `usd`; or `year` and a
            column of levels for each programme.
        ladder: Also plan for budgets from half to twice today's, to see what is dropped or added first.
        frontier: Also plan for other budgets: True, or a list of multiples.
        combinations: Also plan with each programme alone, and in combinations.
        information: Also find the value of perfect information.
        seed: Chooses the draws. By default the fit's seed.

    Returns:
        A plan, with `overview` and `sheets` (the report's first page and tables), `decision`, `findings`,
        `comparisons`, `conclusions`, `outcomes`, `schedule`, `allocation`, `lines`, `funding`, `cost_effectiveness`
        and `tables`. One that fails a check has `trusted` false, and `warnings` says why.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> cut = hc.plan(kenya, total="80%", start_year=2027, programmes=[hc.Programme("art", unit_cost=120)])
        >>> print(cut.findings[0])
    """
    return Planner(fit, progress=progress, **settings).plan()


_MONEY = ("total", "funding", "budget", "amount", "by_year", "budget_from", "budget_until")


class Planner:
    """Sets a fit up for planning once, and then quickly scores schedules and optimises for other money.

    Its numbers are those of `plan` with the same settings. Each method takes `changes` to the settings that need no new
    set-up: `total`, `funding`, `budget`, `amount`, `by_year`, `budget_from`, `budget_until`, `fixed`, `limits`,
    `growth`, `closing`, `protect_art` and `schedule`. They last for that call alone.

    Args:
        fit: What `fit_country` returned. An earlier plan stands for its fit, not its settings.
        progress: Called with a short line at each stage.
        **settings: Those of `plan`.

    Attributes:
        programmes: The programmes and lines of support, at the prices in use.
        years: The years of the plan.
        today_total: All of today's spending, in dollars a year.
        threshold: The dollars that a DALY averted is taken to be worth.
        trusted: Whether the checks that do not depend on a schedule were passed.
        warnings: Why not, and other cautions.

    Example:
        >>> planner = hc.Planner(hc.fit_country("Kenya", "national", seed=1), start_year=2027)
        >>> planner.optimize(total="80%", fixed={"testing": 6e6}).totals
    """

    def __init__(
        self, fit: CountryFit | Plan, *, progress: Callable[[str], None] | None = None, **settings: Any
    ) -> None:
        fit = fit.fit if isinstance(fit, Plan) else fit
        if not isinstance(fit, CountryFit):
            raise InputError(
                f"plan needs a country's fit, not {type(fit).__name__}. Get one with hivctl.fit_country(name)."
            )
        self._fit = fit
        self._progress = progress
        self._settings = settings
        problem = PlanProblem(fit, parse_settings(settings), progress)
        self._setup = problem.setup
        self._unused: PlanProblem | None = problem
        self._scoring: tuple[str, PlanProblem] | None = None
        self.programmes = [*problem.spec.programmes, *problem.finances.today.support]
        self.years = problem.years
        self.threshold = problem.spec.settings.threshold
        self.today_total = problem.finances.today.total
        faults = [check.fault for check in problem.assembly.checks if not check.passed]
        self.trusted = not faults
        self.warnings = faults + problem.assembly.notes

    def score(self, schedule: str | Path | None = None, **changes: Any) -> Score:
        """What a schedule of your own does.

        Args:
            schedule: A file, as for `plan`. By default the status quo is scored.
            **changes: Other money to set it against, such as `total`.

        Returns:
            Its volumes, cash and health, with intervals and against the status quo.
        """
        # A file of funding may have been edited since it was read.
        if self._scoring is None or self._scoring[0] != repr(changes) or changes.get("funding"):
            self._scoring = repr(changes), self._problem(changes)
        problem = self._scoring[1]
        spec = problem.spec
        schedules = read_schedules([] if schedule is None else [str(schedule)], spec.programmes, spec.dates)
        if len(schedules) > 1:
            raise InputError(f"{schedule} has several scenarios. Keep one, or give it to plan as schedule.")
        return problem.score(next(iter(schedules.values()), None))

    def optimize(self, **changes: Any) -> Score:
        """The best schedule, without the rivals and the tests of a whole plan.

        Args:
            **changes: Such as `total="70%"` or `fixed={"testing": 6e6}`.

        Returns:
            What `score` gives, for the scenario "optimal" of `plan`.
        """
        return self._problem(changes).optimum()

    def plan(self, **changes: Any) -> Plan:
        """The whole plan.

        Args:
            **changes: As for `optimize`.

        Returns:
            What `plan` gives.
        """
        result = self._problem(changes).plan()
        if not result.trusted:
            warn(f"The plan for {self._fit.name} is not to be trusted. {result.warnings[0]}")
        return result

    def _problem(self, changes: Mapping[str, Any]) -> PlanProblem:
        """A search remembers its steps, so each call has a fresh one, and its answer does not depend on the last."""
        changes = {name: value for name, value in changes.items() if value is not None}
        allowed = (*_MONEY, "fixed", "limits", "growth", "closing", "protect_art", "schedule")
        for name in changes:
            if name not in allowed:
                raise unknown("change", name, allowed, "Any other setting needs a new Planner.")
        if not changes and self._unused:
            problem = self._unused
            self._unused = None
            return problem
        settings = dict(self._settings)
        if changes.keys() & _MONEY[:4]:
            settings = {name: value for name, value in settings.items() if name not in _MONEY[:5]}
        return PlanProblem(self._fit, parse_settings(settings | changes), self._progress, setup=self._setup)
