"""Tables of money: what is spent today, and what funders will give."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.planning._programme import Programme
from hivctl.planning._programme_names import Match, match_programmes
from hivctl.readers import Cell, CountryData, Row, Table, find_place, plain_name, read_table

UNNAMED_FUNDER = "not stated"

_SYNONYMS = {
    **dict.fromkeys(["line", "budget_line", "category", "spending_category", "asc", "module"], "programme"),
    **dict.fromkeys(["programme_area", "program_area", "programme_name", "program_name", "programa"], "programme"),
    **dict.fromkeys(["tied_to", "earmark", "earmarked_for"], "programme"),
    **dict.fromkeys(["subprogram", "sub_program", "sub_programme", "sub_category", "subcategory"], "subprogramme"),
    **dict.fromkeys(["funders", "donor", "payer", "funding_source", "financing_source", "bailleur"], "funder"),
    **dict.fromkeys(["source_of_funds", "source_of_funding", "financing_entity", "financiador"], "funder"),
    **dict.fromkeys(["amount", "value", "spending", "expenditure", "budget", "funding", "cost", "money"], "usd"),
    **dict.fromkeys(["iso3", "iso", "country_name", "country_code"], "country"),
    "intervention": "subprogramme",
}
_COLUMNS = ("programme", "subprogramme", "funder", "year", "usd", "country", "source")
# Rows under these names add other rows up.
_ALL = {"all", "total", "grand_total", "subtotal", "sub_total", "all_sources", "all_funders", "all_programmes"}
_UNTIED = {"", "any", "none", "untied", "unrestricted", "flexible", "general", *_ALL}
_SUBTOTALS = {
    "international": ("pepfar", "global_fund", "other_international"),
    "domestic": ("domestic_public", "domestic_private", "public", "private"),
}
# Printed totals are rounded, and may be this far from the sum of their parts.
_ROUNDING = 0.01
# A name this like a programme's may be a slip.
_NEARLY = 0.8


class _Sum(NamedTuple):
    """One figure of a table. `details` has the row's other words, which tell it from its like."""

    cell: Cell
    year: int | None
    programme: str
    subprogramme: str
    funder: str
    usd: float
    source: str
    details: tuple[str, ...]


class _Line(NamedTuple):
    written: str
    funder: str
    usd: float
    match: Match


@dataclass(frozen=True)
class Spending:
    """A year's spending. It is not `itemised` if its table gives only each funder's total."""

    name: str
    year: int | None
    itemised: bool
    lines: tuple[_Line, ...]

    @property
    def total(self) -> float:
        return sum(line.usd for line in self.lines)

    def shared(self, cost_today: Mapping[str, float]) -> pd.DataFrame:
        """Each dollar in a programme or a line of support, with the words for how it was matched.

        A heading such as "PrEP" is shared among those of its programmes that have no narrower line, in proportion
        to `cost_today`. Money for a programme that serves nobody today can set no price, and is support.
        """
        rows = []
        for line in self.lines:
            names = [name for name in self._without_own_line(line.match) if cost_today.get(name, 0) > 0]
            how = _how_matched(line.match, names)
            whole = sum(cost_today[name] for name in names)
            shares = {name: cost_today[name] / whole for name in names} or {line.written: 1.0}
            rows += [(line.written, name, line.funder, line.usd * s, not names, how) for name, s in shares.items()]
        return pd.DataFrame(rows, columns=["written", "line", "funder", "usd", "support", "match"])

    def _without_own_line(self, match: Match) -> list[str]:
        narrower = [line.match.names for line in self.lines if set(line.match.names) < set(match.names)]
        return [name for name in match.names if not any(name in names for names in narrower)]


def _how_matched(match: Match, names: list[str]) -> str:
    if not match.names:
        return "support: it names no programme"
    if not names:
        return "support: its programmes serve nobody today, or have lines of their own"
    if len(names) > 1:
        return f"shared among {len(names)} programmes, in proportion to their cost at default prices"
    return "the one programme under this heading" if match.by == "heading" else f"by its {match.by}"


def read_spending(path: str | Path, programmes: Sequence[Programme], country: CountryData | None = None) -> Spending:
    """The latest year of a table of spending, with each line matched to programmes."""
    table = read_table(path, ("programme", "subprogramme", "funder"), _COLUMNS, _SYNONYMS, one_unit=True)
    sums = _sums(table, country)
    years = {each.year for each in sums}
    if None in years and len(years) > 1:
        raise next(each for each in sums if each.year is None).cell.error("its row has no year. Give it one.")
    year = max(years, key=lambda each: each or 0)
    if len(years) > 1:
        warn(f"{table.name} has {len(years)} years. Only the latest, {year}, sets today's spending.")
    sums = _without_totals([each for each in sums if each.year == year])
    itemised = any(plain_name(each.programme) not in {"", *_ALL} or each.subprogramme for each in sums)
    if itemised and (unnamed := [each for each in sums if not each.programme + each.subprogramme]):
        raise unnamed[0].cell.error("its row has no programme. Name it, or call it other.")
    if not sum(each.usd for each in sums):
        raise InputError(f"{table.name} adds up to nothing. Give today's spending in US dollars.")
    matches = {key: _matched(*key, programmes, table) for key in dict.fromkeys(each[2:4] for each in sums)}
    lines = []
    for each in sums:
        written, match = matches[each.programme, each.subprogramme]
        lines.append(_Line(written, each.funder, each.usd, match))
    return Spending(table.name, year, itemised, tuple(lines))


def _matched(programme: str, subprogramme: str, programmes: Sequence[Programme], table: Table) -> tuple[str, Match]:
    """A line as the report shows it, and its programmes. Support keeps to its main heading."""
    for text in filter(None, (subprogramme, programme)):
        if (match := match_programmes(text, programmes)).names:
            return ": ".join(filter(None, (programme, subprogramme))), match
    written = programme or subprogramme
    if close := get_close_matches(plain_name(written), [each.name for each in programmes], 1, _NEARLY):
        warn(f"{table.name}: {written!r} is counted as support, with no effect. If it is {close[0]}, call it that.")
    return written, Match()


def read_funding(
    path: str | Path,
    programmes: Sequence[Programme],
    lines: Sequence[str],
    years: range,
    country: CountryData | None = None,
) -> pd.DataFrame:
    """Each funder's dollars in each of `years`, with the `programmes` or `lines` of support that they are tied to.

    The table's last year holds. A year that it skips has the money of the year before.
    """
    table = read_table(path, ("funder", "year"), _COLUMNS, _SYNONYMS, one_unit=True)
    sums = _sums(table, country)
    if undated := [each for each in sums if each.year is None]:
        raise undated[0].cell.error("its row has no year. A table of funding needs the columns year, funder and usd.")
    given = sorted({each.year or 0 for each in sums})
    if given[0] > years[0]:
        raise InputError(
            f"{table.name} begins in {given[0]}, and the plan in {years[0]}. "
            f"Add the money for {years[0]}, or set start_year to {given[0]}."
        )
    holds = {year: max(each for each in given if each <= year) for year in years}
    if unused := [str(year) for year in given if year not in holds.values()]:
        warn(f"{table.name}: the money of {', '.join(unused)} is outside the plan, {years[0]} to {years[-1]}.")
    by_year = {
        year: [
            (each.funder, each.usd, _tied_to(each, programmes, lines))
            for each in _without_funder_totals([each for each in sums if each.year == year])
        ]
        for year in dict.fromkeys(holds.values())
    }
    _warn_of_absent_funders(table, {year: {row[0] for row in rows} for year, rows in by_year.items()})
    rows = [(year, *row) for year in years for row in by_year[holds[year]]]
    return pd.DataFrame(rows, columns=["year", "funder", "usd", "programmes"])


def _tied_to(money: _Sum, programmes: Sequence[Programme], lines: Sequence[str]) -> tuple[str, ...]:
    text = money.subprogramme or money.programme
    if plain_name(text) in _UNTIED:
        return ()
    support = tuple(line for line in lines if plain_name(line) == plain_name(text))
    if names := support or match_programmes(text, programmes).names:
        return names
    valid = dict.fromkeys([*(each.name for each in programmes), *lines])
    raise unknown(f"programme in {money.cell.where}:", text, valid, "Leave it empty for money that is not tied.")


def _warn_of_absent_funders(table: Table, funders: dict[int, set[str]]) -> None:
    """A funder with no row in a year may have left, or may have been meant to carry on."""
    seen: set[str] = set()
    for year, present in funders.items():
        if absent := sorted(seen - present):
            warn(f"{table.name} has no row for {', '.join(absent)} in {year}, and so no money. To confirm it, write 0.")
        seen = present


def _sums(table: Table, country: CountryData | None) -> list[_Sum]:
    """Every figure in the table, whether its years or funders run down or across."""
    has_row_for_each = "usd" in table.headings and "funder" in table.headings
    table = _funders_down(table.years_down("usd"))
    if "usd" not in table.headings:
        raise InputError(f"{table.name} needs a column usd, or a column for each funder or year.")
    others = [name for name in table.headings if name not in _COLUMNS]
    _refuse_other_money(table, others)
    spellings: dict[str, str] = {}
    sums = []
    for row in _rows_of(table, country):
        if (usd := row["usd"].dollars()) is None:
            # Where years or funders run across, an empty cell is the usual way to say none.
            if has_row_for_each or row["usd"]:
                warn(f"{row['usd'].where}: there is no figure, so no money is counted. To confirm it, write 0.")
            continue
        if usd < 0:
            raise row["usd"].error(f"{row['usd'].text} is below zero. Take it off the line that it corrects.")
        programme, subprogramme, funder = (
            spellings.setdefault(f"{name} {plain_name(row[name].text)}", row[name].name())
            for name in ("programme", "subprogramme", "funder")
        )
        named = programme, subprogramme, funder or UNNAMED_FUNDER
        details = tuple(row[name].text for name in others)
        sums.append(_Sum(row["usd"], row["year"].year(), *named, usd, row["source"].text, details))
    if not sums:
        raise InputError(f"{table.name} has no sums of money. Give them in US dollars, under usd.")
    return sums


def _refuse_other_money(table: Table, others: list[str]) -> None:
    """Words and percentages may stand beside the sums. Other numbers may be money that would be lost."""
    worded = [name for name in others if all(row[name].unit == "%" for row in table.rows if row[name])]
    table.refuse_unknown([*_COLUMNS, *worded, "code", "no", "id"])


def _funders_down(table: Table) -> Table:
    """The table with a column "funder", if it has a column of money for each."""
    funders = [name for name in table.headings if name not in _COLUMNS and table.has_numbers(name)]
    if "funder" in table.headings or not funders or ("usd" in table.headings and len(funders) == 1):
        return table
    kept = [name for name in table.headings if name not in (*funders, "usd")]
    rows = []
    for row in table.rows:
        shared = {name: row.cells[name] for name in kept if name in row.cells}
        for name in (name for name in funders if name in row.cells and row[name].unit != "%"):
            cells = shared | {"funder": Cell(table.written(name), row.where), "usd": row.cells[name]}
            rows.append(replace(row, cells=cells))
    return Table(table.name, [*kept, "funder", "usd"], rows)


def _rows_of(table: Table, country: CountryData | None) -> list[Row]:
    """The country's rows, if the table names countries."""
    places = {text: find_place(text) for text in dict.fromkeys(row["country"].text for row in table.rows) if text}
    if not places or (country is None and len(places) == 1):
        return table.rows
    if country is None:
        raise InputError(f"{table.name} has {len(places)} countries. Keep the rows of one.")
    own = {text for text, place in places.items() if (place.iso3 or place.name) in (country.iso3, country.name)}
    if not own:
        raise InputError(f"{table.name} has no rows for {country.name}. Add them, or remove its column of countries.")
    return [row for row in table.rows if row["country"].text in own]


def _without_totals(sums: list[_Sum]) -> list[_Sum]:
    """Leave out the rows that add up others, so that no dollar is counted twice."""
    parts = [each for each in _without_funder_totals(sums) if not _adds_up_subprogrammes(each, sums)]
    itemised = [each for each in parts if plain_name(each.programme) not in _ALL]
    totals = [each for each in parts if plain_name(each.programme) in _ALL]
    if not itemised:
        return parts
    funders = {each.funder for each in itemised}
    if totals and not funders & {each.funder for each in totals}:
        warn(f"{totals[0].cell.where}: the totals by funder are not used, since the programmes' rows do not name them.")
    for total in (each for each in totals if each.funder in funders):
        _check_total(total, [each for each in itemised if each.funder == total.funder])
    return itemised


def _adds_up_subprogrammes(one: _Sum, sums: list[_Sum]) -> bool:
    """A main heading's row is a subtotal if it is called one, or if it equals the rows under it."""
    if plain_name(one.subprogramme) not in {"", *_ALL}:
        return False
    under = [each for each in sums if (each.programme, each.funder) == (one.programme, one.funder)]
    under = [each for each in under if plain_name(each.subprogramme) not in {"", *_ALL}]
    if under and one.subprogramme:
        _check_total(one, under)
    return bool(under) and (bool(one.subprogramme) or _agree(one, under))


def _without_funder_totals(sums: list[_Sum]) -> list[_Sum]:
    _check_repeats(sums)
    kept = []
    for one in sums:
        if parts := list(_parts_of(one, sums)):
            _check_total(one, [each for each in parts if not any(_parts_of(each, sums))])
        else:
            kept.append(one._replace(funder=UNNAMED_FUNDER) if plain_name(one.funder) in _ALL else one)
    return kept


def _parts_of(one: _Sum, sums: list[_Sum]) -> Iterator[_Sum]:
    """The other funders' rows that this one adds up, as "total" or "international" do."""
    funder = plain_name(one.funder)
    if funder not in _ALL and funder not in _SUBTOTALS:
        return
    beside = [each for each in sums if plain_name(each.funder) not in _ALL]
    if funder in _SUBTOTALS:
        parts = [each for each in beside if plain_name(each.funder) in _SUBTOTALS[funder] and each[2:4] == one[2:4]]
        yield from parts if _agree(one, parts) else ()
    else:
        yield from (each for each in beside if each[2:4] == one[2:4] or not (one.programme or one.subprogramme))


def _check_repeats(sums: list[_Sum]) -> None:
    """Two rows for the same thing are added, unless they are two sources' accounts of it."""
    first: dict[tuple[object, ...], _Sum] = {}
    for one in sums:
        other = first.setdefault((one.programme, one.subprogramme, one.funder, one.details), one)
        if other is one:
            continue
        what = " from ".join(filter(None, (one.subprogramme or one.programme, one.funder)))
        if one.source != other.source:
            raise one.cell.error(f"{what} is given by both {other.source} and {one.source}. Keep one source's rows.")
        warn(f"{one.cell.where}: {what} has more than one row. They are added.")


def _agree(total: _Sum, parts: list[_Sum]) -> bool:
    return math.isclose(total.usd, sum(each.usd for each in parts), rel_tol=_ROUNDING)


def _check_total(total: _Sum, parts: list[_Sum]) -> None:
    if not _agree(total, parts):
        warn(f"{total.cell.where}: this total is not used. Its parts add up to ${sum(p.usd for p in parts):,.0f}.")
