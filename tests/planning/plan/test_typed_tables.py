"""Programme tables and schedules, as planners type them."""

import csv
import io
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hivctl as hc
from hivctl.planning._programme_names import match_programmes
from hivctl.planning._schedule_file import read_schedules
from hivctl.planning._settings import Calendar
from hivctl.planning._specification import specify
from hivctl.planning.plan import default_programmes, parse_settings, read_programmes

pytestmark = pytest.mark.filterwarnings("error::hivctl.HivctlWarning")

NATIONAL = hc.models.get("national")
DEFAULTS = default_programmes(NATIONAL)
PREP = hc.Programme("prep", mechanism="protection", effect=0.6, unit_cost=100)
TWO = [hc.Programme("art", mechanism="places", unit_cost=150), PREP]
DATES = Calendar(2027, 2030, 2030)


@pytest.fixture
def write(tmp_path):
    def save(text, name="table.csv"):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        return str(path)

    return save


def settled(**given):
    return {each.name: each for each in specify(parse_settings(given), NATIONAL, 2024).programmes}


def prep_of(path, measure, name="own"):
    return np.nan_to_num(getattr(read_schedules([path], TWO, DATES)[name], measure)[:, 1], nan=-1).tolist()


@pytest.mark.parametrize(
    ("text", "name", "field", "value"),
    [
        ("Program,unit_cost\nART,USD 120", "art", "unit_cost", 120),
        ("programme,Price (US$)\nVMMC,70", "circumcision", "unit_cost", 70),
        ("programme,group\noral_prep_msm,MSM", "oral_prep_msm", "group", "msm"),
        ("programme,sex\noral_prep_young_women,Women", "oral_prep_young_women", "sex", "female"),
        ("programme,age\noral_prep_young_women,15\u201324", "oral_prep_young_women", "age", "15-24"),
        ("programme,changes\ntracing,ART start", "tracing", "changes", "art_start"),
        ("programme,today (thousands)\nOral PrEP for FSW,20", "oral_prep_sex_workers", "today", 20_000),
        ("programme,growth (%)\ntracing,5", "tracing", "growth", 0.05),
    ],
)
def test_ordinary_spellings_and_units(write, text, name, field, value):
    assert getattr(settled(programmes=write(text))[name], field) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("programme,Unit cost (MWK)\nart,175000", "Convert it to US dollars"),
        ("programme,today\ntracing,20%", "number of people"),
        ("programme,floor\ntracing,#REF!", "spreadsheet error"),
        ("programme,today_coverage\ntracing,30", "For 30%, write 0.3"),
        ("programme,today_coverage\ncircumcision,3", "For 3%, write 0.03"),
    ],
)
def test_slips_are_refused(write, text, message):
    with pytest.raises(hc.InputError, match=message):
        settled(programmes=write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("programme,reach\ntracing,80", "For 80%, write 0.8"),
        ("programme,growth\nretention,5", "For 5%, write 0.05"),
        ("programme,ceiling\nretention,0.4", "not a share"),
        ("programme,mechanism,effect,unit_cost\nring,protection,0.3,90", "leaves out .*tracing"),
    ],
)
def test_likely_slips_are_warned_of(write, text, message):
    with pytest.warns(hc.HivctlWarning, match=message):
        settled(programmes=write(text))


def test_a_row_is_not_a_footer_because_of_its_first_word(write):
    names = ["Total market condoms", "Source tracing", "*ring"]
    rows = "".join(f"{name},protection,0.3,10\n" for name in names)
    assert [each.name for each in read_programmes(write(f"programme,mechanism,effect,unit_cost\n{rows}"))] == names


def test_a_price_finds_its_programme_in_any_case():
    assert settled(costs={"ART": 99})["art"].unit_cost == 99


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Antiretroviral therapy", ["art"]),
        ("Care & Treatment", ["art"]),
        ("HIV testing services", ["testing"]),
        ("Voluntary medical male circumcision", ["circumcision"]),
        ("Programmes for sex workers", ["outreach_sex_workers"]),
        ("PrEP (MSM)", ["oral_prep_msm", "long_acting_prep_msm"]),
        ("Lenacapavir, AGYW", ["long_acting_prep_young_women"]),
        ("ART training", []),
        ("Programme management", []),
    ],
)
def test_usual_names(text, names):
    assert list(match_programmes(text, DEFAULTS).names) == names


@pytest.mark.parametrize(
    ("text", "measure", "values"),
    [
        ("year,programme,usd (millions)\n2027,PrEP,4", "usd", [4e6] * 3),
        ("year,programme,usd\n2027,prep,8000000\n2028,prep,$-", "usd", [8e6, 0, 0]),
        ("scenario,year,programme,people\noptimal,2027,prep,200\n,2028,prep,900", "people", [200, 900, 900]),
        ("Budget (US$ thousands)\nProgramme,2028,2029\nPrEP,5,6", "usd", [-1, 5000, 6000]),
        ("programme,unit,2027,2029\nprep,people,50,70", "people", [50, 50, 70]),
        ("programme,2027,2028\nprep,10%,20%", "levels", [0.1, 0.2, 0.2]),
        ("year,PrEP (US$)\n2028,900", "usd", [-1, 900, 900]),
    ],
)
def test_layouts_of_a_schedule(write, text, measure, values):
    assert prep_of(write(text), measure) == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,programme,usd\n2027,prep,900\n2028,prep,", "the one before it holds"),
        ("programme,2027\nprep,500", "read as people"),
        ("year,programme,usd\n2027,prep,4", "less than one unit"),
        ("scenario,year,programme,people\noptimal,2027,prep,5\nstatus_quo,2027,prep,9", "not those of status_quo"),
        ("year,prep_level,prep_usd\n2027,0.1,900", "only the columns that end in _level"),
    ],
)
def test_what_a_schedule_leaves_unsaid_is_warned_of(write, text, message):
    with pytest.warns(hc.HivctlWarning, match=message):
        read_schedules([write(text)], TWO, DATES)


def test_dollars_that_disagree_with_their_people(write):
    path = write("year,programme,people,usd\n2027,art,10,1501\n2027,prep,20000,8000000")
    own = read_schedules([path], TWO, DATES)["own"]
    (said,) = own.disagreement(TWO, DATES.years, np.array([150.0, 100.0]))
    assert "$2,000,000, not $8,000,000" in said


def test_several_schedules_are_named_by_file_or_scenario(write):
    one = write("year,programme,people\n2027,prep,5", "keep tests.csv")
    two = write("scenario,year,programme,people\nLow,2027,prep,6\nHigh,2027,prep,7")
    schedules = read_schedules([one, two], TWO, DATES)
    assert {name: own.people[0, 1] for name, own in schedules.items()} == {"keep tests": 5, "Low": 6, "High": 7}
    with pytest.raises(hc.InputError, match="Two schedules are called 'keep tests'"):
        read_schedules([one, one], TWO, DATES)


def one_of(*options):
    return st.sampled_from(options)


@st.composite
def saved(draw, folder, grid):
    """The grid in a file, with a title and a footnote or without. `grid` takes the decimal mark."""
    encoding = draw(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"))
    delimiter = draw(one_of(",", ";", "\t"))
    rows = grid(draw(one_of(".", ",")) if delimiter == ";" and encoding != "xlsx" else ".")
    rows = [*draw(one_of([], [["Draft for the ministry"], []])), *rows, *draw(one_of([], [[], ["Note: a draft"]]))]
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := folder / "typed.xlsx")
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator=draw(one_of("\n", "\r\n"))).writerows(rows)
        (path := folder / "typed.csv").write_bytes(text.getvalue().encode(encoding))
    return str(path)


# A heading's ending, what a cell is divided by, and the cell's own pattern.
DOLLARS = one_of(("", 1, "{}"), ("", 1, "${}"), ("", 1, "USD {}"), (" (US$)", 1, "{}"), (" (US$ thousands)", 1e3, "{}"))
PEOPLE = one_of(("", 1, "{}"), (" (thousands)", 1e3, "{}"), ("", 1e3, "{}k"))
SHARES = one_of(("", 1, "{}"), ("", 0.01, "{}%"), (" (%)", 0.01, "{}"))
ROUND_TRIP = settings(max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


def shown(value, form, mark):
    return form[2].format(f"{value / form[1]:.5f}".replace(".", mark))


@ROUND_TRIP
@given(st.data(), st.lists(st.tuples(st.integers(1, 900), st.integers(1, 99), st.integers(1, 10**6)), min_size=1))
def test_every_form_of_a_programme_table_reads_back(tmp_path, data, figures):
    names = ["ring", "Total market condoms", "Source tracing", "PrEP, femmes âgées"]
    truth = [
        hc.Programme(name, mechanism="protection", unit_cost=cost, effect=effect / 100, today=today)
        for name, (cost, effect, today) in zip(names, figures, strict=False)
    ]
    forms = {"unit_cost": data.draw(DOLLARS), "effect": data.draw(SHARES), "today": data.draw(PEOPLE)}
    fields = data.draw(st.permutations(list(forms)))
    spell = data.draw(one_of(str, str.upper, lambda text: text.replace("_", " ").title()))
    headings = [spell(data.draw(one_of("programme", "program"))), spell("mechanism")]
    headings += [spell(name) + forms[name][0] for name in fields]

    def grid(mark):
        rows = [[shown(getattr(each, name), forms[name], mark) for name in fields] for each in truth]
        return [headings, *([each.name, spell("protection"), *row] for each, row in zip(truth, rows, strict=True))]

    assert read_programmes(data.draw(saved(tmp_path, grid))) == truth


@ROUND_TRIP
@given(st.data(), st.lists(st.integers(1000, 10**7), min_size=3, max_size=3), one_of("people", "usd"), st.booleans())
def test_every_form_of_a_schedule_reads_back(tmp_path, data, truth, measure, across):
    form = data.draw(DOLLARS if measure == "usd" else PEOPLE)
    name = data.draw(one_of("prep", "PrEP", "Pre-exposure prophylaxis"))

    def grid(mark):
        cells = [shown(value, form, mark) for value in truth]
        if across:
            return [["Programme", *(f"{measure} {year}{form[0]}" for year in DATES.years)], [name, *cells]]
        rows = [[str(year), name, cell] for year, cell in zip(DATES.years, cells, strict=True)]
        return [["Year", "Program", measure + form[0]], *data.draw(st.permutations(rows))]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert prep_of(data.draw(saved(tmp_path, grid)), measure) == pytest.approx(truth)
