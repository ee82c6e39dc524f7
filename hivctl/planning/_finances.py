"""The whole budget: today's prices and support, and what an envelope leaves for the programmes in each year.

Nothing here runs a model. It is arithmetic on the status quo's dollars, so it serves a nation's regions together too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, dollars
from hivctl.planning._accounts import Earmark, unusable
from hivctl.planning._local import is_repriced
from hivctl.planning._mechanisms import Support
from hivctl.planning._programme import Programme
from hivctl.planning._settings import decision_years, is_share
from hivctl.planning._specification import NOT_ITEMISED, Specification
from hivctl.planning._spending import read_funding

UNALLOCATED = "unallocated"
SPENDING_COLUMNS = ["line", "funder", "usd", "programmes", "matched_as"]
# Less than this share of a year's money is rounding, and not a line of its own.
_ROUNDING = 5e-4
# Support leaves the programmes at least this share of what they cost in the status quo.
_LEAST_LEFT = 0.01
# Default prices are lowered to fit a country's total by no more than this.
_LEAST_SCALE = 0.1
# A price from a table of spending that is over this many times the usual one, or under its inverse, is queried.
_SURPRISING = 5.0


@dataclass(frozen=True, eq=False)
class Envelope:
    """Cash by year: the `total`, what each line of `support` takes (year, line), and the programmes' `earmarks`."""

    total: np.ndarray
    support: np.ndarray
    earmarks: tuple[Earmark, ...] = ()

    @property
    def programmes(self) -> np.ndarray:
        return self.total - self.support.sum(axis=1)


class Today:
    """Where today's dollars go. `cost` is each programme's at its unit cost, and `reported` the country's own total.

    `prices` are the unit costs that today's spending sets, on this `basis`. `matching` says how its table was read.
    `support` has every line that has no effect, with its dollars a year as its volume today.
    """

    def __init__(self, spec: Specification, cost: Mapping[str, float], reported: float | None) -> None:
        self.prices: dict[str, float] = {}
        self.basis = "your spending over today's volume"
        self.notes: list[str] = []
        self.matching = pd.DataFrame(columns=SPENDING_COLUMNS)
        rows = {each.programme.name: each for each in spec.support}
        support = {each.programme.name: each.dollars(each.programme.today) for each in spec.support}
        spent = dict(cost)
        if spec.spending and spec.spending.itemised:
            spent |= self._read(spec, cost, support)
        else:
            whole = spec.spending.total if spec.spending else reported
            if whole:
                spent |= self._fitted_into(whole - sum(support.values()), spec, cost)
            rest = (whole or 0) - sum(spent.values()) - sum(support.values())
            support[NOT_ITEMISED] = support.get(NOT_ITEMISED, 0.0) + (rest if rest >= 1 else 0.0)
            if spec.spending:
                self.matching = _matching(spec.spending.shared({}).assign(match="a funder's total, with no lines"))
            if spec.spending and rest < -_ROUNDING * spec.spending.total:
                self.notes.append(
                    f"The programmes cost {dollars(-rest)} a year more than all of {spec.spending.name}. "
                    "Give their own lines in it, or lower their unit costs."
                )
        self.is_known = bool(spec.spending or reported or any(support.values()))
        self.support = [
            _in_dollars(name, usd, rows.get(name)) for name, usd in support.items() if usd or name != NOT_ITEMISED
        ]
        self.total = float(sum(spent.values()) + sum(support.values()))

    def _fitted_into(self, room: float, spec: Specification, cost: Mapping[str, float]) -> dict[str, float]:
        """Prices that were only scaled by income give way to the country's total. Returns their programmes' dollars."""
        assumed = [each for each in spec.programmes if is_repriced(each) and not each.action.is_art]
        excess = sum(cost.values()) - room
        if excess <= 0 or not (flexible := sum(cost[each.name] for each in assumed)):
            return {}
        scale = max(1 - excess / flexible, _LEAST_SCALE)
        self.prices = {each.name: scale * each.price for each in assumed if each.price}
        self.basis = "lowered to fit today's total"
        self.notes.append(
            f"At default prices the programmes would cost {dollars(excess)} a year more than all of today's spending, "
            f"so the prices of all but ART are cut to {scale:.0%}. Give spending, or your own prices and volumes."
        )
        return {each.name: scale * cost[each.name] for each in assumed}

    def _read(self, spec: Specification, cost: Mapping[str, float], support: dict[str, float]) -> dict[str, float]:
        """Set prices and `support` from the table, and return each programme's dollars in it."""
        assert spec.spending is not None
        shared = spec.spending.shared({**cost, **dict.fromkeys(support, 1.0)})
        shared.loc[shared["support"] & shared["line"].isin(list(cost)), "line"] += " (support)"
        self.matching = _matching(shared)
        by_line: dict[str, float] = shared.groupby("line", sort=False)["usd"].sum().to_dict()  # type: ignore[assignment]
        if support.pop(NOT_ITEMISED, 0) and NOT_ITEMISED not in by_line:
            self.notes.append(
                f"{spec.spending.name} itemises today's spending, so your line {NOT_ITEMISED!r} is left out."
            )
        support |= {line: usd for line, usd in by_line.items() if line not in cost}
        spent = {name: by_line[name] for name in cost if by_line.get(name)}
        for programme in (each for each in spec.programmes if each.name in spent):
            price = programme.price * spent[programme.name] / cost[programme.name]
            implied = f"{spec.spending.name} puts a unit of {programme.title} at {dollars(price)}"
            if not np.isnan(spec.own_prices.get(programme.name, [np.nan])[0]):
                self.notes.append(f"{implied}. Your {dollars(programme.price)} in costs is used in its place.")
                continue
            self.prices[programme.name] = price
            if not 1 / _SURPRISING < price / programme.price < _SURPRISING:
                self.notes.append(
                    f"{implied}, far from {dollars(programme.price)}. Check its line, and today's volume."
                )
            elif programme.source.startswith("Your own unit_cost"):
                self.notes.append(f"{implied}, in place of your {dollars(programme.price)}. To keep yours, use costs.")
        return spent


class Finances:
    """The money of one plan. `usual` is the status quo's dollars by (year, programme), at today's prices."""

    def __init__(self, spec: Specification, today: Today, usual: np.ndarray) -> None:
        self._spec = spec
        self._usual = usual.sum(axis=1)
        self.today = today
        self._lines = [each.name for each in today.support]
        self._support = np.array([each.today for each in today.support], dtype=float)
        fixed = np.array([each.fixed for each in today.support], dtype=bool)
        self._least = np.where(fixed, self._support, [each.floor or 0.0 for each in today.support])
        self._most = np.where(
            fixed, self._support, [np.inf if each.ceiling is None else each.ceiling for each in today.support]
        )
        self._applies = np.isin(spec.dates.years, spec.budget_years)
        self.funding = None
        if spec.settings.funding:
            rows = [*spec.programmes, *today.support]
            self.funding = read_funding(spec.settings.funding, rows, self._lines, spec.budget_years, spec.data)
        self.as_today = Envelope(self._usual + self._support.sum(), np.tile(self._support, (len(usual), 1)))
        self.available = self._available()

    @property
    def basis(self) -> str:
        """Which setting gives the plan its money."""
        settings = self._spec.settings
        if not settings.limited:
            return "none"
        return "funding" if settings.funding else "total" if settings.total else "budget"

    def envelope(self, rule: str = "in proportion") -> Envelope | None:
        """How the plan's total divides between support and the programmes. None if it was not given a total.

        Support changes "in proportion" to the total. In a cut it may instead be "cut first", or "kept".
        """
        total = self.available
        if total is None or not self._spec.settings.limited:
            return None
        earmarks, tied_support = self._earmarks()
        least = np.maximum(self._least, tied_support)
        room = total - np.maximum(
            sum(each.usd for each in earmarks), _LEAST_LEFT * np.minimum(self._usual, total - least.sum(axis=1)).clip(1)
        )
        if (short := self._applies & (least.sum(axis=1) > room + 1e-9 * total)).any():
            year = short.argmax()
            raise InputError(
                f"In {self._spec.dates.years[year]}, {dollars(total[year])} cannot pay for the programmes and for "
                f"{dollars(least[year].sum())} of support that is fixed, tied or has a floor. Free a line of it."
            )
        scale = total / self.today.total
        if rule == "kept":
            scale = np.maximum(scale, 1)
        elif rule == "cut first":
            room = np.minimum(room, total - self._usual)
        wanted = np.maximum(np.minimum(scale[:, None] * self._support, self._most), least)
        spare = (wanted - least).sum(axis=1)
        kept = np.clip((room - least.sum(axis=1)) / (spare + 1e-300), 0, 1)
        support = least + kept[:, None] * (wanted - least)
        return Envelope(total, np.where(self._applies[:, None], support, self._support), earmarks)

    def other_rules(self) -> dict[str, tuple[np.ndarray, tuple[Earmark, ...]]]:
        """If a cut falls on support, the programmes' money and earmarks if it fell there first, or not at all."""
        usual = self.envelope()
        if usual is None or (usual.support >= (1 - _ROUNDING) * self._support).all():
            return {}
        envelopes = {rule: self.envelope(rule) for rule in ("cut first", "kept")}
        return {rule: (each.programmes, each.earmarks) for rule, each in envelopes.items() if each}

    def needed_for(self, programmes: np.ndarray) -> Envelope:
        """The least total that leaves these dollars a year for the programmes, with support in proportion."""
        total = programmes + self._support.sum()
        for _ in range(10_000):
            support = np.clip(total[:, None] / self.today.total * self._support, self._least, self._most)
            total, before = programmes + support.sum(axis=1), total
            if np.allclose(total, before, rtol=1e-10):
                break
        return Envelope(total, support)

    def lines(self, usd: pd.DataFrame, envelope: Envelope, whole: bool) -> pd.DataFrame:
        """Every line's cash, given the programmes' (year, name). If `whole`, so is what the envelope has left."""
        parts = {"programme": usd, "support": pd.DataFrame(envelope.support, usd.index, self._lines)}
        left = envelope.programmes - usd.sum(axis=1)
        if whole and (is_left := left > _ROUNDING * envelope.total).any():
            parts[UNALLOCATED] = left.where(is_left, 0.0).to_frame(UNALLOCATED)
        rows = [
            (year, line, kind, float(table.at[year, line]))  # type: ignore[arg-type]
            for year in usd.index
            for kind, table in parts.items()
            for line in table
        ]
        return pd.DataFrame(rows, columns=["year", "line", "kind", "usd"])

    def gap(self, need: np.ndarray, budget: np.ndarray | None) -> pd.DataFrame:
        """Need against money, by year and funder. Without a total, the money is the programmes' `budget` or today's."""
        years = pd.Index(list(self._spec.dates.years), name="year")
        funders = pd.DataFrame(index=years)
        available = self.available
        if self.funding is not None:
            funders = self.funding.pivot_table("usd", "year", "funder", "sum", sort=False).reindex(years).fillna(0.0)
        elif available is None and budget is not None:
            available = budget + self._support.sum()
        elif available is None:
            available = np.full(len(years), self.today.total)
            funders = pd.DataFrame(self.today.matching.groupby("funder", sort=False)["usd"].sum().to_dict(), years)
        table = pd.DataFrame({"need": need, "available": available, "gap": need - available}, years)
        funders = funders.rename(columns={name: f"{name} (funder)" for name in ("year", *table)})
        return table.join(funders).rename_axis(columns=None).reset_index()

    def whole(self, total: np.ndarray) -> dict[str, Any]:
        """Today's spending, and a plan's `total` in the years of its decision as a share of that."""
        years = self._spec.dates.years
        decision = np.isin(years, decision_years(self._spec.settings, years))
        support = float(self._support.sum())
        return {
            "today_total": self.today.total,
            "today_programmes": self.today.total - support,
            "today_support": support,
            "share_of_today": float(total[decision].mean() / self.today.total),
            "basis": self.basis,
        }

    def cautions(self) -> Iterator[str]:
        """What may have been misunderstood about the money."""
        settings = self._spec.settings
        if self.available is not None and not self.today.is_known:
            yield (
                "The data have no figure for today's spending, so all the money is taken to be for the modelled "
                f"programmes, which cost {dollars(self.today.total)} a year. To count support, give spending."
            )
        if settings.amount is None or self._support.sum() < 0.05 * self.today.total:
            return
        amount = float(np.max(settings.amount))
        expected = self._usual[0] if settings.by_year or settings.uneven else self._usual.sum()
        of_total = amount / self.today.total
        if 0.8 < of_total < 1.25 or (0.4 < of_total < 1.6 and not 0.67 < amount / expected < 1.25):
            yield (
                f"An amount of {dollars(amount)} is near all of today's spending, {dollars(self.today.total)} a year, "
                f"but amount is for the modelled programmes alone, which cost {dollars(self._usual[0])} a year. "
                "If it is for the whole response, give it as total."
            )

    def unused(self, envelope: Envelope, usd: np.ndarray) -> Iterator[str]:
        """Tied money that its programmes cannot take up, given what they spend by (year, programme)."""
        titles = {each.name: each.title for each in self._spec.programmes}
        for earmark, left in unusable(envelope.earmarks, list(titles), usd):
            if (years := np.flatnonzero(left > 0.01 * earmark.usd + 1)).size:
                first = years[0]
                names = "; ".join(titles[name] for name in earmark.names)
                yield (
                    f"Of the {dollars(earmark.usd[first])} tied to {names} in {self._spec.dates.years[first]}, "
                    f"{dollars(left[first])} is more than can be used. Over the plan, {dollars(left.sum())} of it is "
                    "left unspent. Untie it, or raise the programme's reach."
                )

    def _available(self) -> np.ndarray | None:
        settings = self._spec.settings
        years = self._spec.budget_years
        if self.funding is not None:
            given = self.funding.groupby("year")["usd"].sum().reindex(years, fill_value=0.0).to_numpy()
        elif settings.total is not None:
            figures = settings.total if isinstance(settings.total, list) else [settings.total]
            if len(figures) > len(years):
                raise InputError(
                    f"total has {len(figures)} figures for {len(years)} years. Remove some, or raise years."
                )
            cash = [float(str(each)[:-1]) / 100 * self.today.total if is_share(each) else each for each in figures]
            given = np.array(cash + cash[-1:] * (len(years) - len(cash)), dtype=float)
        else:
            return None
        if (tiny := given < 1e-3 * self.today.total).any():
            raise InputError(
                f"The money for {years[tiny.argmax()]}, {dollars(given[tiny.argmax()])}, is next to nothing beside "
                f"today's {dollars(self.today.total)}. Give it in dollars a year, and not in thousands or millions."
            )
        total = self.as_today.total.copy()
        total[self._applies] = given
        return total

    def _earmarks(self) -> tuple[tuple[Earmark, ...], np.ndarray]:
        """The money that is tied to programmes, and that tied to support by (year, line)."""
        years = self._spec.dates.years
        tied: dict[tuple[str, ...], np.ndarray] = {}
        support = np.zeros((len(years), len(self._lines)))
        for row in [] if self.funding is None else self.funding.to_dict("records"):
            year = years.index(row["year"])
            if names := tuple(sorted(set(row["programmes"]) - set(self._lines))):
                tied.setdefault(names, np.zeros(len(years)))[year] += row["usd"]
            elif row["programmes"]:
                support[year, [self._lines.index(name) for name in row["programmes"]]] += row["usd"] / len(
                    row["programmes"]
                )
        return tuple(Earmark(names, usd) for names, usd in sorted(tied.items())), support


def _matching(shared: pd.DataFrame) -> pd.DataFrame:
    """A row for each line as written and each funder, with the programmes that share it."""
    named = shared.assign(programmes=shared["line"].where(~shared["support"], ""))
    rows = named.groupby(["written", "funder"], sort=False, as_index=False).agg(
        usd=("usd", "sum"),
        programmes=("programmes", lambda names: "; ".join(dict.fromkeys(names))),
        matched_as=("match", "first"),
    )
    return rows.rename(columns={"written": "line"})[SPENDING_COLUMNS]


def _in_dollars(name: str, usd: float, line: Support | None) -> Programme:
    """A line of support whose unit is the dollar. Its floor and ceiling are dollars already, unless it has a volume."""
    fields: dict[str, Any] = {"unit_cost": 1.0, "unit": "US$", "today": float(usd)}
    if line is None:
        return Programme(name, mechanism=Support.name, source="Your table of spending", **fields)
    row = line.programme
    for end in ("floor", "ceiling"):
        if row.today is not None and (units := getattr(row, end)) is not None:
            fields[end] = line.dollars(units)
    return row.amended(**fields)
