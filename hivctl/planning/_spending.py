"""Tables of money: what is spent today, and what funders will give."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.planning._programme import Programme
from hivctl.planning._programme_names import Match, line_number, match_programmes, programmes_mentioned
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
    **dict.fromkeys(["aids_spending_category", "aids_spending_categories", "spending_categories"], "programme"),
    **dict.fromkeys(["item", "line_item", "budget_item", "modules", "categories"], "programme"),
    **dict.fromkeys(["funding_sources", "sources_of_funding", "donors", "financing_sources"], "funder"),
    **dict.fromkeys(["total_expenditure", "total_spending", "total_amount", "total_budget"], "total"),
    **dict.fromkeys(["intervention", "interventions"], "subprogramme"),
    "asc_code": "code",
}
_COLUMNS = ("programme", "subprogramme", "funder", "year", "usd", "country", "source", "code")
# Rows under these names add other rows up.
_ALL = {"all", "total", "grand_total", "subtotal", "sub_total", "all_sources", "all_funders", "all_programmes"}
_UNTIED = {"", "any", "none", "untied", "unrestricted", "flexible", "general", *_ALL}
# Other rows and columns that may, such as "Total prevention" and "Domestic subtotal".
_TOTAL = re.compile(r"(?i)(grand |sub-? ?)?total\b.*|.*\b(sub)?total\W*")
_PART = re.compile(r"(?i)^\W*(of which|o/w|dont)\b[:,]?\s*")
# Figures that stand beside funders' money, and are not money to spend.
_NOT_MONEY = re.compile(r"(.*_)?(gaps?|shortfall|needs?|reached|coverage|share|targets?|unit_cost|rate|quantity)(_.*)?")
# Whatever stands under these headings is support, even "TB/HIV: Treatment".
_SUPPORT = re.compile(r"(.*_)?(tb|tuberculosis|malaria|rssh|management|enablers|research|asp|pm)(_.*)?")
_SUBTOTALS = {
    **dict.fromkeys(["international", "external"], ("pepfar", "global_fund", "gf", "other_international")),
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
    number: tuple[int, ...]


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
    table = read_table(
        path, ("programme", "subprogramme", "funder", "indicator"), _COLUMNS, _SYNONYMS, one_unit=True, subtotals=True
    )
    if "programme" not in table.headings and len({row["indicator"].text for row in table.rows}) > 1:
        raise InputError(f"{table.name} has several indicators. Keep one, or call that column programme.")
    sums = _sums(table, country)
    years = {each.year for each in sums}
    if None in years and len(years) > 1:
        raise next(each for each in sums if each.year is None).cell.error("its row has no year. Give it one.")
    year = max(years, key=lambda each: each or 0)
    if len(years) > 1:
        warn(f"{table.name} has {len(years)} years. Only the latest, {year}, sets today's spending.")
    listed = _without_totals([each for each in sums if each.year == year])
    sums = _without_subtotals(listed, programmes)
    for fault in table.wrong_totals if sums == listed else ():
        warn(fault)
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
    texts = [f"{programme} {subprogramme}"] if programme and subprogramme else []
    for text in filter(
        None, [programme] if _SUPPORT.fullmatch(plain_name(programme)) else [*texts, subprogramme, programme]
    ):
        if (match := match_programmes(text, programmes)).names:
            return ": ".join(filter(None, (programme, subprogramme))), match
    written = programme or subprogramme
    alike = get_close_matches(plain_name(written), [each.name for each in programmes], 1, _NEARLY)
    if close := alike or programmes_mentioned(written, programmes):
        names = " or ".join(close[:3])
        warn(f"{table.name}: {written!r} is counted as support, with no effect. If it is {names}, call it that.")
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
    table = read_table(path, ("funder", "year", "source"), _COLUMNS, _SYNONYMS, one_unit=True)
    if "source" in table.headings and "funder" not in table.headings:
        table = read_table(path, "funder", _COLUMNS[:5], _SYNONYMS | {"source": "funder"}, one_unit=True)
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
    both = match_programmes(f"{money.programme} {money.subprogramme}", programmes)
    if plain_name(text) in _UNTIED:
        return ()
    support = tuple(line for line in lines if plain_name(line) == plain_name(text))
    if names := support or both.names or match_programmes(text, programmes).names:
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
    table = table.years_down("usd")
    beside = [name for name in table.headings if _NOT_MONEY.fullmatch(name) and table.has_numbers(name)]
    table.warn_of_unread(set(table.headings) - set(beside))
    table = _funders_down(replace(table, headings=[name for name in table.headings if name not in beside]))
    if "usd" not in table.headings:
        raise InputError(f"{table.name} needs a column usd, or a column for each funder or year.")
    others = [name for name in table.headings if name not in _COLUMNS]
    _refuse_other_money(table, others)
    spellings: dict[str, str] = {}
    sums = []
    rows = _rows_of(table, country)
    for row in rows:
        if _NOT_MONEY.fullmatch(plain_name(row["funder"].text)):
            warn(f"{row.where}: {row['funder'].text!r} is not a funder's money, and is left out.")
            continue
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
        details = tuple(row[name].text for name in (*others, "code"))
        number = line_number(row["code"].text or row["no"].text) or line_number(subprogramme or programme)
        sums.append(_Sum(row["usd"], row["year"].year(), *named, usd, row["source"].text, details, number))
        if not funder and plain_name(programme) not in _ALL and rows[0]["funder"]:
            warn(f"{row.where} has no funder, and does not take the one above it. If it should, repeat the name.")
        if subprogramme and not programme and rows[0]["programme"]:
            warn(f"{row.where} has no programme, and does not take the one above it. If it should, repeat the name.")
    if not sums:
        raise InputError(f"{table.name} has no sums of money. Give them in US dollars, under usd.")
    return sums


def _refuse_other_money(table: Table, others: list[str]) -> None:
    """Words and percentages may stand beside the sums. Other numbers may be money that would be lost."""
    worded = [name for name in others if all(row[name].unit == "%" for row in table.rows if row[name])]
    table.refuse_unknown([*_COLUMNS, *worded, "id"])


def _funders_down(table: Table) -> Table:
    """The table with a column "funder", if it has a column of money for each."""
    funders = [name for name in table.headings if name not in (*_COLUMNS, "no", "id") and table.has_numbers(name)]
    if "funder" in table.headings or not funders or ("usd" in table.headings and len(funders) == 1):
        return table
    kept = [name for name in table.headings if name not in (*funders, "usd")]
    rows = []
    for row in table.rows:
        shared = {name: row.cells[name] for name in kept if name in row.cells}
        for name in (name for name in funders if name in row.cells and row[name].unit != "%"):
            cells = shared | {"funder": Cell(table.written(name), row.where), "usd": row.cells[name]}
            rows.append(replace(row, cells=cells))
    return replace(table, headings=[*kept, "funder", "usd"], rows=rows)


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


def _without_subtotals(sums: list[_Sum], programmes: Sequence[Programme]) -> list[_Sum]:
    """Count each dollar once where headings, their parts and their totals share one column."""
    kept = []
    for funder in dict.fromkeys(each.funder for each in sums):
        own = [each for each in sums if each.funder == funder]
        kept += _without_named_totals(_unnested(own, programmes), "programme")
    order = {each.cell: index for index, each in enumerate(sums)}
    return sorted(kept, key=lambda each: order[each.cell])


def _unnested(sums: list[_Sum], programmes: Sequence[Programme]) -> list[_Sum]:
    """A heading keeps only what its parts leave of it. Each part goes under the nearest heading that has programmes."""
    meant = [set(match_programmes(each.subprogramme or each.programme, programmes).names) for each in sums]
    parents = _parents(sums, meant)
    kept = []
    for index, one in enumerate(sums):
        if parts := [sums[part] for part, parent in parents.items() if parent == index]:
            if (rest := one.usd - sum(each.usd for each in parts)) <= _ROUNDING * one.usd:
                _check_total(one, parts)
                continue
            one = one._replace(usd=rest)
        heading = parents.get(index, index)
        while heading in parents and not meant[heading]:
            heading = parents[heading]
        if heading != index and not one.subprogramme:
            one = one._replace(programme=sums[heading].programme, subprogramme=_PART.sub("", one.programme, count=1))
        kept.append(one)
    return kept


def _parents(sums: list[_Sum], meant: list[set[str]]) -> dict[int, int]:
    """The row that each is part of: by its number, by "of which", or as the parts of a heading that they add up to."""
    parents: dict[int, int] = {}
    for index, one in enumerate(sums):
        wider = [k for k, each in enumerate(sums) if each.number and each.number == one.number[:-1][: len(each.number)]]
        if wider:
            parents[index] = max(wider, key=lambda k: (len(sums[k].number), k < index, k))
        elif index and _PART.match(one.programme):
            parents[index] = parents.get(index - 1, 0) if _PART.match(sums[index - 1].programme) else index - 1
    if parents or any(each.subprogramme or each.number for each in sums):
        return parents
    for index, one in enumerate(sums):
        parts = range(index + 1, index + 1 + _run(one, sums[index + 1 :]))
        named = [meant[k] for k in parts if sums[k].programme != one.programme]
        if len(named) > 1 and any(names and names <= meant[index] for names in named):
            warn(
                f"{one.cell.where}: {one.programme!r} adds up the {len(parts)} rows under it, and is not counted again."
            )
            parents |= dict.fromkeys(parts, index)
    return parents


def _without_named_totals(sums: list[_Sum], column: str) -> list[_Sum]:
    """Leave out "Total prevention" or "Total domestic", if it adds up the figures just before or after it."""

    def is_total(one: _Sum) -> bool:
        name = getattr(one, column)
        return (
            bool(_TOTAL.fullmatch(name))
            and plain_name(name) not in _ALL
            and not (column == "programme" and one.subprogramme)
        )

    def parts(one: _Sum, among: list[_Sum]) -> list[_Sum]:
        named = [each for each in among if not is_total(each) and plain_name(getattr(each, column)) not in _ALL]
        return [each for each in named if column == "programme" or each[2:4] == one[2:4] or not any(one[2:4])]

    kept = []
    for index, one in enumerate(sums):
        if is_total(one) and one.usd:
            before = parts(one, sums[:index])
            after = parts(one, sums[index + 1 :])
            count = _run(one, before[::-1]) or _run(one, after) or _run(one, before + after)
            name = getattr(one, column)
            if count == 1:
                warn(f"{one.cell.where}: {name!r} repeats the figure beside it, and is not counted again.")
            if count:
                continue
            if before or after:
                warn(f"{one.cell.where}: {name!r} is counted, as no figures add up to it. If a total, remove it.")
        kept.append(one)
    return kept


def _run(total: _Sum, rows: list[_Sum]) -> int:
    """How many of the first rows add up most nearly to a total, or 0 if none do."""
    gaps = [abs(added - total.usd) for added in accumulate(each.usd for each in rows)]
    return gaps.index(min(gaps)) + 1 if gaps and min(gaps) < _ROUNDING * total.usd else 0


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
    sums = _without_named_totals(sums, "funder")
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
