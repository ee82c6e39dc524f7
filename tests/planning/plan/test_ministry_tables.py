"""Tables in the layouts of ministries and funders: numbered lines, subtotals, merged cells and hidden rows."""

import csv
import io

import openpyxl
import pytest

import hivctl as hc
from hivctl.planning._programme_names import match_programmes, respelt
from hivctl.planning._schedule_file import read_schedules
from hivctl.planning._settings import Calendar
from hivctl.planning._spending import read_funding, read_spending
from hivctl.planning.plan import default_programmes, read_programmes

pytestmark = pytest.mark.filterwarnings("error::hivctl.HivctlWarning")

NATIONAL = hc.models.get("national")
DEFAULTS = default_programmes(NATIONAL)
VMMC = [each for each in DEFAULTS if each.name == "circumcision"]


@pytest.fixture
def write(tmp_path):
    def save(text, merged="", hidden=0):
        if not merged and not hidden:
            (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
            return str(path)
        book = openpyxl.Workbook()
        for row in csv.reader(io.StringIO(text)):
            book.active.append([int(cell) if cell.isdigit() else cell or None for cell in row])
        for cells in merged.split():
            book.active.merge_cells(cells)
        if hidden:
            book.active.row_dimensions[hidden].hidden = True
        book.save(path := tmp_path / "table.xlsx")
        return str(path)

    return save


def spent(path, by="line"):
    table = read_spending(path, DEFAULTS).shared({each.name: 1.0 for each in DEFAULTS})
    return table.groupby(by)["usd"].sum().to_dict()


def funded(path):
    return read_funding(path, DEFAULTS, [], range(2027, 2029))[["year", "funder", "usd"]].to_numpy().tolist()


def scheduled(path):
    return read_schedules([path], VMMC, Calendar(2027, 2029, 2029))["own"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1. Treatment, care and support", ["art"]),
        ("ASC.02 HIV testing and counseling (HTC)", ["testing"]),
        ("Prevention package for MSM", ["outreach_msm"]),
        ("Prevention package for sex workers, their clients and other sexual partners", ["outreach_sex_workers"]),
        ("Prevention package for people who use drugs (PUD) and their sexual partners", ["needles"]),
        ("Elimination of vertical transmission of HIV, syphilis and hepatitis B", ["pmtct"]),
        ("HIV treatment and differentiated service delivery - children (under 15)", ["art_children"]),
        ("Prevention package for AGYW", []),
        ("Viral load testing", []),
        ("TB/HIV", []),
    ],
)
def test_funders_names_for_lines(text, names):
    assert list(match_programmes(text, DEFAULTS).names) == names


@pytest.mark.parametrize(
    "text",
    [
        "programme,usd\n1. Treatment,100\n1.1 ARV drugs,70\n2. Prevention,50\n2.1 Condoms,20\n2.2 VMMC,30\nTotal,150",
        "Code,Category,usd\nASC.01,Prevention,50\nASC.01.01,Condoms,20\nASC.01.02,VMMC,30\nASC.03,ART,100",
        "programme,usd\nCondoms,20\nVMMC,30\nTotal prevention,50\nART,100\nTOTAL HIV EXPENDITURE,150",
        "programme,usd\nCondoms,20\nVMMC,30\nPrevention subtotal,50\nART,100\nof which ARVs,60",
        "S/N,Item,Public,Private,Total domestic\n1,ART,60,40,100\n2,Condoms,15,5,20\n3,VMMC,20,10,30",
        "programme,amount,unit\nART,0.1,US$ thousands\nCondoms,20,US$\nVMMC,30,US$",
    ],
)
def test_each_dollar_is_counted_once(write, text):
    lines = read_spending(write(text), DEFAULTS).lines
    totals = {name: sum(line.usd for line in lines if name in line.match.names) for name in ("art", "condoms")}
    assert (totals, sum(line.usd for line in lines)) == ({"art": 100, "condoms": 20}, 150)


def test_a_heading_that_equals_its_rows_is_not_counted_again(write):
    with pytest.warns(hc.HivctlWarning, match="adds up the 2 rows"):
        assert spent(write("programme,usd\nPrevention,50\nCondoms,20\nVMMC,30")) == {"condoms": 20, "circumcision": 30}
    assert sum(spent(write("programme,usd\nART,50\nCondoms,20\nVMMC,30")).values()) == 100


def test_an_intervention_is_read_with_its_module(write):
    path = write("Module,Intervention,USD\nPrevention package for MSM,PrEP,6\nTB/HIV,Treatment,4")
    assert spent(path) == {"oral_prep_msm": 3, "long_acting_prep_msm": 3, "TB/HIV": 4}


def test_a_total_alone(write):
    spending = read_spending(write("iso3,year,indicator,value,unit\nKEN,2024,spending,26,US$ millions"), DEFAULTS)
    assert (spending.itemised, spending.total) == (False, 26e6)


@pytest.mark.parametrize(
    ("text", "merged"),
    [
        ("Funder,Programme,USD\nPEPFAR,ART,4\n,HTS,2\nState,HTS,1", "A2:A3"),
        ("Programme,Funder,USD\nART,PEPFAR,6\n,State,1", "A2:A3"),
        ("Programme,Source (US$),\n,PEPFAR,State\nART,6,1", "A1:A2 B1:C1"),
    ],
)
def test_merged_cells(write, text, merged):
    assert spent(write(text, merged), "funder") == {"PEPFAR": 6, "State": 1}


def test_a_merged_figure_and_a_hidden_row_are_warned_of(write):
    with pytest.warns(hc.HivctlWarning, match="60 is in merged cells"):
        read_programmes(write("programme,unit cost\nART,60\nVMMC,", "B2:B3"))
    with pytest.warns(hc.HivctlWarning, match="hidden rows, which are read too: 3"):
        assert spent(write("programme,usd\nART,5\nVMMC,2", hidden=3)) == {"art": 5, "circumcision": 2}
    with pytest.warns(hc.HivctlWarning, match="hidden rows, which are read too: 3"):
        assert len(hc.read_data(write("year,prevalence (%)\n2004,6\n2005,7", hidden=3))) == 2


@pytest.mark.parametrize(
    "text",
    [
        "Source,2027,2028,Total 2027-2028\nGF,3,4,7\nState,1,2,3",
        "Funder,2027,2028\nGF,3,4\nState,1,2\nTotal available,4,6",
        "Funder,US$,\n,2027,2028\nGF,3,4\nState,1,2",
    ],
)
def test_layouts_of_funding(write, text):
    assert funded(write(text)) == [[2027, "GF", 3], [2027, "State", 1], [2028, "GF", 4], [2028, "State", 2]]


def test_a_gap_is_not_a_funder(write):
    with pytest.warns(hc.HivctlWarning, match="not a funder's money"):
        assert funded(write("Funder,2027\nGF,3\nFunding gap,2")) == [[2027, "GF", 3], [2028, "GF", 3]]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (funded, "Funder,2027-2029\nGF,300", "several years"),
        (funded, "Funder,Year,USD\nGF,2027-29,300", "several years"),
        (spent, "programme,amount,unit\nART,26,KES", "Convert it"),
        (scheduled, "Programme,Unit,2027\nVMMC,KES,500000", "Convert it"),
        (scheduled, "Programme,Year,Amount,Unit\nVMMC,2027,5000,people", "it says people"),
        (read_programmes, "programme,unit cost,unit\nART,10,per month", "its row's unit"),
    ],
)
def test_what_would_be_misread_is_refused(write, read, text, message):
    with pytest.raises(hc.InputError, match=message):
        read(write(text))


@pytest.mark.parametrize(
    ("text", "measure", "values"),
    [
        ("Programme,Unit,2027\nVMMC,US$ millions,5", "usd", [5e6, 5e6]),
        ("Programme,Unit,2027\nVMMC,%,5", "levels", [0.05, 0.05]),
        ("Programme,2027,,2028,\n,People,USD,People,USD\nVMMC,5000,,4000,", "people", [5000, 4000]),
        ("Year,VMMC (people),Total\n2027,5000,5000", "people", [5000, 5000]),
    ],
)
def test_units_of_a_schedule(write, text, measure, values):
    assert getattr(scheduled(write(text)), measure)[:, 0].tolist() == values


def test_a_likely_percentage_and_an_unread_column_are_warned_of(write):
    with pytest.warns(hc.HivctlWarning, match="For 30%, write 0.3"):
        scheduled(write("Year,VMMC\n2027,30"))
    with pytest.warns(hc.HivctlWarning, match="'Include' is not read"):
        read_programmes(write("programme,Include\nVMMC,no"))


@pytest.mark.parametrize(
    "changes",
    ["ART drop-out; Drug death=60%", "ART dropout and drug deaths (60%)", "art_dropout\nDrug death: 0,6"],
)
def test_changes_in_any_spelling(changes):
    row = respelt(hc.Programme("opioid_therapy", changes=changes), DEFAULTS, NATIONAL)
    assert row.sizes == {"art_dropout": None, "drug_death": 0.6}
