"""A plan on one page, for someone who must decide: the question, the answer, a few figures, and the caveats."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from hivctl.base import capital, dollars, listed, rounded, whole
from hivctl.planning._findings import averted, magnitude, period
from hivctl.planning._sheets import average_year, main_scenarios, same_money
from hivctl.planning._tables import SAME_MONEY

if TYPE_CHECKING:
    from hivctl.planning._plan_base import BasePlan

_AIMS = {
    "dalys": "to avert the most death and disability",
    "infections": "to avert the most infections",
    "deaths": "to avert the most deaths",
    "net_benefit": "for the greatest net benefit",
    "effort": "to weigh untreated infection against effort",
}
_NOUNS = {"deaths": "AIDS deaths", "infections": "infections", "dalys": "DALYs"}
_MOST_NAMED = 3
# A change in a programme's money is worth a word from this share of all the programmes'.
_NOTABLE = 0.005


class KeyFigure(NamedTuple):
    """A number, what it is, and its small print."""

    figure: str
    meaning: str
    detail: str


@dataclass(frozen=True)
class Overview:
    """The words of a report's first page.

    Attributes:
        question: What was asked.
        answer: What the plan does.
        coverage: Which money, people and years it covers.
        figures: Three or four numbers, each as (figure, meaning, small print).
        caveats: What could change the decision, the gravest first.
    """

    question: str
    answer: str
    coverage: str
    figures: list[KeyFigure]
    caveats: list[str]


class _Money(NamedTuple):
    """Dollars in an average year of the decision."""

    today: float
    spent: float
    unallocated: float
    support: float

    @property
    def available(self) -> float:
        return self.spent + self.unallocated


def overview(plan: "BasePlan") -> Overview:
    """The first page."""
    money = _money(plan)
    return Overview(
        _question(plan, money),
        _answer(plan),
        _coverage(plan, money),
        list(_figures(plan, money)),
        _caveats(plan, money),
    )


def _money(plan: "BasePlan") -> _Money:
    if plan.lines.empty:
        today, spent = (
            plan.schedules[name]["total_usd"][plan.decision_years].mean() for name in ("status_quo", "optimal")
        )
        return _Money(today, spent, 0.0, 0.0)
    usd = average_year(plan, plan.lines, "kind", "usd").reindex(["programme", "support", "unallocated"], fill_value=0.0)
    today, spent = usd.drop(index="unallocated").sum()[["status_quo", "optimal"]]
    return _Money(today, spent, *usd["optimal"][["unallocated", "support"]])


def _question(plan: "BasePlan", money: _Money) -> str:
    settings = plan.settings
    targets = f"its HIV targets for {settings.targets.year}" if settings.targets else ""
    if settings.objective == "cost" and not settings.limited:
        return f"What is the least that {plan.place} must spend to meet {targets}?"
    aim = f"to meet {targets} at least cost" if settings.objective == "cost" else _AIMS[settings.objective]
    if targets and settings.objective != "cost":
        aim += f", while meeting {targets}"
    if not settings.limited:
        return f"What should {plan.place} spend on HIV {aim}?"
    when = f"a year in {period(plan.decision_years)}"
    if settings.in_cash:
        change = _beside_today(money.available, plan.whole["today_total"])
        return f"How should {plan.place} spend {dollars(money.available)} {when}, {change}, {aim}?"
    budget = plan.budget / plan.scenarios["status_quo"]["cost"]
    if settings.uneven and len(plan.funding):
        during = plan.funding[plan.funding["year"].isin(plan.decision_years)]
        budget = (during["available"].mean() - money.support) / (money.today - money.support)
    change = _beside_today(budget, 1).replace("today", "their cost today")
    return f"How should {plan.place} split a budget for the modelled programmes, {change}, {aim}?"


def _beside_today(usd: float, today: float) -> str:
    change = usd / today - 1
    if abs(change) < SAME_MONEY:
        return "as much as today"
    return f"{abs(change):.0%} {'more' if change > 0 else 'less'} than today"


def _answer(plan: "BasePlan") -> str:
    if plan.decision.empty:
        return plan.findings[0]
    losing = plan.losing_art
    sentences = ["Nobody loses ART for lack of money."]
    if losing["years"]:
        fewer = rounded(losing["most_fewer"], 2)
        sentences = [f"The money does not cover ART: by {losing['worst_year']}, {fewer} fewer people are on it."]
    table = plan.decision.set_index("label")
    chosen = table[table["programme"].isin(plan.conclusions["programme"])]
    change = (chosen["plan_usd"] - chosen["today_usd"]).sort_values()
    notable = _NOTABLE * table["today_usd"].sum()
    for words, side in (("rises", change[change > notable][::-1]), ("cuts", change[change < -notable])):
        if len(side):
            sentences.append(f"The largest {words} are in {listed(list(side.index[:_MOST_NAMED]))}.")
            if len(side) == 1:
                sentences[-1] = f"The largest {words[:-1]} is in {side.index[0]}."
    return " ".join(sentences)


def _coverage(plan: "BasePlan", money: _Money) -> str:
    years = "" if plan.years == plan.decision_years else f" It runs for {period(plan.years)}."
    if not money.support:
        other = f" Another {dollars(plan.other_spending)} a year is reported." if plan.other_spending else ""
        return f"The plan covers the modelled programmes, and no management or other support.{other}{years}"
    programmes = f"{dollars(money.spent - money.support)} a year for programmes whose effects are modelled"
    support = f"{dollars(money.support)} for support, such as management, systems and whatever is not itemised"
    if plan.settings.in_cash or plan.settings.objective == "cost":
        return f"The plan covers the whole response: {programmes}, and {support}.{years}"
    share = plan.whole["today_programmes"] / plan.whole["today_total"]
    return (
        f"The modelled programmes are {share:.0%} of today's spending, so the whole is "
        f"{_beside_today(money.spent, money.today)}: {programmes}, and an unchanged {support}.{years}"
    )


def _figures(plan: "BasePlan", money: _Money) -> Iterator[KeyFigure]:
    today = f"against {dollars(money.today)} under the status quo"
    yield KeyFigure(dollars(money.spent), f"spent a year in {period(plan.decision_years)}", today)
    yield _gain(plan, "deaths", "status_quo")
    yield _gain(plan, "infections", "status_quo")
    if "art_protected" in main_scenarios(plan):
        yield _gain(plan, "infections" if plan.settings.objective == "infections" else "deaths", "art_protected")


def _gain(plan: "BasePlan", outcome: str, against: str) -> KeyFigure:
    values = averted(plan.scenarios, "optimal", outcome, against)
    size, interval = magnitude(values)
    than = (
        "under the status quo" if against == "status_quo" else "if the same money paid for ART, and the rest as today"
    )
    meaning = f"{'fewer' if values['mean'] >= 0 else 'more'} {_NOUNS[outcome]} than {than}"
    return KeyFigure(size, meaning, f"in {period(plan.years)}" + (f"; 95% interval {interval}" if interval else ""))


def _caveats(plan: "BasePlan", money: _Money) -> list[str]:
    if not plan.programmes:
        return []
    return [
        *_gap(plan, money),
        *_closures(plan),
        *_cut(plan, money),
        *_later(plan),
        *_support(plan),
        *_poor_value(plan),
        *_ties(plan),
        *_evidence(plan),
    ]


def _gap(plan: "BasePlan", money: _Money) -> Iterator[str]:
    if plan.whole.get("basis") == "funding" or (plan.settings.targets and plan.settings.limited and len(plan.funding)):
        gap = plan.funding["gap"][plan.funding["year"].isin(plan.decision_years)].clip(lower=0).mean()
        need = "meeting the targets" if plan.settings.targets else "keeping today's coverage"
        if gap > SAME_MONEY * money.today:
            yield f"The money falls {dollars(gap, 2)} a year short of {need} in {period(plan.decision_years)}."
    if money.unallocated > 2 * SAME_MONEY * money.available:
        yield f"{dollars(money.unallocated, 2)} a year is left unallocated, since the programmes cannot use it."


def _closures(plan: "BasePlan") -> Iterator[str]:
    closing = plan.conclusions.dropna(subset="closes").sort_values("closes", kind="stable")
    if len(closing):
        names = [
            f"{plan.titles[name]} ({year:.0f})"
            for name, year in zip(closing["programme"], closing["closes"], strict=True)
        ]
        yield f"The plan closes {listed(names, most=5)}. It does not count rights, trust or the cost of starting again."


def _cut(plan: "BasePlan", money: _Money) -> Iterator[str]:
    harm = -averted(plan.scenarios, "optimal", "deaths", "reallocated")["mean"]
    if (
        money.available < money.today
        and not same_money(plan)
        and harm > 0 < averted(plan.scenarios, "optimal", "deaths")["mean"]
    ):
        yield (
            "The gain comes from better choices, and not from the cut. With today's money, best used, there would be "
            f"{whole(harm, 2)} fewer AIDS deaths still."
        )


def _later(plan: "BasePlan") -> Iterator[str]:
    """A short plan may buy what pays only after it has ended."""
    comparison = plan.comparisons.get("choices_protected")
    if comparison is None or plan.settings.objective == "infections":
        return
    added = -averted(plan.scenarios, "optimal", "deaths", "art_protected")["mean"]
    dalys = comparison["averted"]["dalys"]["mean"]
    if added >= 1 and dalys > 0:
        yield (
            f"The plan's choices pay only later. Against ART paid first they add {whole(added, 2)} AIDS deaths in "
            f"{period(plan.years)}, and avert {whole(dalys, 2)} discounted DALYs by {plan.counted_until}."
        )


def _support(plan: "BasePlan") -> Iterator[str]:
    if (table := plan.tables.get("support")) is None:
        return
    deaths: Mapping[str, float] = dict(zip(table["rule"], table["deaths"], strict=True))
    planned = plan.scenarios["optimal"]["undiscounted"]["deaths"]["mean"]
    cases = {"kept": "took none of the cut", "cut first": "took it first"}
    changes = [
        f"{whole(abs(deaths[rule] - planned), 2)} {'more' if deaths[rule] > planned else 'fewer'} if it {words}"
        for rule, words in cases.items()
        if rule in deaths
    ]
    yield f"Support is cut too, and the model counts no harm from that. AIDS deaths would be {listed(changes)}."


def _poor_value(plan: "BasePlan") -> Iterator[str]:
    if plan.cost_effectiveness.empty:
        return
    table = plan.decision.merge(plan.cost_effectiveness, on="programme")
    poor = table[~table["cost_effective"].astype(bool) & (table["plan_usd"] >= 1)]
    if len(poor):
        names = listed(list(poor.sort_values("plan_usd", ascending=False)["label"]), most=_MOST_NAMED)
        yield (
            f"{dollars(poor['plan_usd'].sum(), 2)} a year goes to what is not cost-effective at "
            f"${plan.settings.threshold:,g} a DALY: {names}. That money may do more elsewhere in health."
        )


def _ties(plan: "BasePlan") -> Iterator[str]:
    if len(plan.ties):
        tie = plan.ties.sort_values("usd").iloc[-1]
        one, other = (plan.titles[tie[name]] for name in ("programme", "rival"))
        yield f"{capital(one)} nearly ties with {other}: money can move between them at little cost in health."


def _evidence(plan: "BasePlan") -> Iterator[str]:
    table = plan.decision.merge(plan.conclusions, on="programme")
    table = table.loc[(table["plan_usd"] - table["today_usd"]).abs().sort_values(ascending=False).index]
    fragile = table[(table["standing"] == "depends") | ((table["no_data_on"] != "") & (table["standing"] != "by rule"))]
    sentences = []
    if plan.spending.empty and not (plan.settings.programmes or plan.settings.costs):
        sentences.append("Prices are defaults from other countries' studies, and not from national accounts.")
    if len(fragile):
        names = listed(list(fragile["label"][:2]))
        sentences.append(f"Local evidence on costs, effects or numbers could reverse the advice on {names}.")
    if sentences:
        yield " ".join(sentences)
