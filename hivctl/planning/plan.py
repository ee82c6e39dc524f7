"""The best use of an HIV budget in a fitted country. This module is the package's interface."""

from collections.abc import Callable
from typing import Any

from hivctl.base import InputError, warn
from hivctl.country import CountryFit
from hivctl.planning._defaults import default_programmes
from hivctl.planning._figures import SCENARIOS
from hivctl.planning._local import with_threshold
from hivctl.planning._planner import Offer, Planner
from hivctl.planning._programme import Programme
from hivctl.planning._released import has_levers, levers_named, with_start_year
from hivctl.planning._result import Plan
from hivctl.planning._settings import PlanSettings, budget_years, parse_settings
from hivctl.planning._specification import check_plan
from hivctl.planning._spreadsheets import programme_table, read_programmes, write_programmes
from hivctl.planning._validation import SettingsTable, input_error

__all__ = [
    "SCENARIOS",
    "Offer",
    "Plan",
    "PlanSettings",
    "Planner",
    "Programme",
    "SettingsTable",
    "budget_years",
    "check_plan",
    "default_programmes",
    "has_levers",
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

    By default: the fewest discounted DALYs over 20 years for 1.15 times status-quo spending. Any budget has an
    answer. When money is short, other programmes are cut first, and then people lose ART.

    Args:
        fit: What `fit_country` returned. An earlier plan stands for its fit, not its settings.
        progress: Called with a short line at each stage.
        budget: A multiple of status-quo spending on the modelled programmes (below 1 is a cut), or a list with one
            for each year. The default is 1.15, but there is none for the objectives net_benefit, effort and cost.
        amount: US dollars in place of `budget`: a discounted total, a list by year, or with `by_year`,
            `budget_from` or `budget_until` the sum for each year.
        by_year: True holds each year to its own budget, and False lets money move between years. By default money
            moves only in a plan of levers, such as one for `cascade`.
        budget_from: The first year of the budget. Earlier years have today's money.
        budget_until: Its last year. Later years have today's money.
        protect_art: Take nobody off ART while anything else can be cut. True by default.
        programmes: A CSV or xlsx file, or a list of `Programme`, in place of the model's default table. Rows
            without a mechanism amend the defaults. ART is always paid for.
        costs: Unit costs in dollars by programme, such as {"art": 120}. Among levers, "test" and "linkage" name
            the prices of testing and treatment.
        objective: The fewest "dalys", "infections" or "deaths"; the most "net_benefit"; the least "effort"
            (untreated infection plus squared levels); or the least "cost" that meets the targets.
        targets: A dict with a `year` (2030) and any of `diagnosed`, `on_art` and `suppressed` (such as 0.95),
            `incidence_fall` (since `baseline_year`), `reproduction_number` and `dalys_averted`. With `probability`,
            each holds with that chance, and not on average. With no objective or budget, they are met at least cost.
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
        schedule: A file with your own schedule, scored as the scenario "own". Its columns are `year`, `programme`
            and either `people` or `usd`; or `year` and a column of levels for each programme.
        ladder: Also plan for budgets from half to twice today's, to see what is dropped or added first.
        frontier: Also plan for other budgets: True, or a list of multiples.
        combinations: Also plan with each programme alone, and in combinations.
        information: Also find the value of perfect information.
        seed: Chooses the draws. By default the fit's seed.

    Returns:
        A plan, with `decision` (today against the plan), `findings`, `comparisons`, `conclusions`, `outcomes`,
        `schedule`, `allocation` and `tables`. One that fails a check has `trusted` false, and `warnings` says why.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> cut = hc.plan(kenya, budget=0.8, start_year=2027, programmes=[hc.Programme("art", unit_cost=120)])
        >>> print(cut.findings[0])
    """
    fit = fit.fit if isinstance(fit, Plan) else fit
    if not isinstance(fit, CountryFit):
        raise InputError(
            f"plan needs a country's fit, not {type(fit).__name__}. Get one with hivctl.fit_country(name)."
        )
    result = Planner(fit, parse_settings(settings), progress).plan()
    if not result.trusted:
        warn(f"The plan for {fit.name} is not to be trusted. {result.warnings[0]}")
    return result
