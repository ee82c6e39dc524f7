"""Tables of spending and of funding."""

from types import SimpleNamespace

import pytest

import hivctl as hc
from hivctl.planning._spending import read_funding, read_spending

pytestmark = pytest.mark.filterwarnings("error::hivctl.HivctlWarning")

COSTS = {"art": 100.0, "testing": 20.0, "oral_prep_msm": 1.0, "oral_prep_sex_workers": 3.0, "circumcision": 4.0}
PROGRAMMES = [hc.Programme(name) for name in [*COSTS, "long_acting_prep_msm"]]
KENYA = SimpleNamespace(name="Kenya", iso3="KEN")


@pytest.fixture
def write(tmp_path):
    def save(text):
        (path := tmp_path / "money.csv").write_text(text, encoding="utf-8")
        return path

    return save


def by_line(path):
    table = read_spending(path, PROGRAMMES, KENYA).shared(COSTS)
    return table.groupby("line")["usd"].sum().to_dict()


def funding(path):
    table = read_funding(path, PROGRAMMES, ["Management"], range(2027, 2030))
    return list(table.itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "text",
    [
        "programme,funder,usd\nART,PEPFAR,6000000\nart,Government,2000000\nManagement,PEPFAR,1000000",
        "Category,Donor,Amount (US$ m)\nARVs,PEPFAR,6\nARVs,Government,2\nManagement,PEPFAR,1\nTotal,,9",
        "Spending in US$ millions\nProgramme,PEPFAR,Government,Total\nART,6,2,8\nManagement,1,$-,1\nTotal,7,2,9",
        "programme,funder,usd,% of total\nART,A,8m,89%\nART,Total,8m,89%\nManagement,A,1m,11%\nTotal,A,9m,100%",
        "iso3,programme,usd\nKEN,ART,8m\nMWI,ART,5m\nKEN,Management,1m",
        "programme,subprogramme,usd\nC&T,,8m\nC&T,HIV Drugs,5m\nC&T,Laboratory,3m\nManagement,Audit,1m",
    ],
)
def test_each_dollar_is_counted_once_in_every_layout(write, text):
    assert by_line(write(text)) == {"art": 8e6, "Management": 1e6}


def test_a_heading_is_shared_among_the_programmes_that_have_no_line_of_their_own(write):
    path = write("programme,usd\nPrevention,400\nVMMC,70\nLenacapavir,9")
    assert by_line(path) == {"oral_prep_msm": 100, "oral_prep_sex_workers": 300, "circumcision": 70, "Lenacapavir": 9}


def test_totals_by_funder_alone(write):
    spending = read_spending(write("funder,usd\nDomestic,5\nInternational,7\nPEPFAR,4\nGlobal Fund,3"), PROGRAMMES)
    assert (spending.itemised, spending.total) == (False, 12)


@pytest.mark.parametrize(
    ("text", "message", "total"),
    [
        ("programme,2023,2024\nART,5,7", "Only the latest, 2024", 7),
        ("programme,funder,usd\nART,A,7\nART,B,n/a", "no money is counted", 7),
        ("programme,usd\nART,5\nart,2", "They are added", 7),
        ("programme,usd\nART,5\ntestng,2", "If it is testing", 7),
        ("programme,funder,usd\nART,A,7\nTotal,A,9", "add up to \\$7", 7),
    ],
)
def test_doubts_are_warned_of(write, text, message, total):
    with pytest.warns(hc.HivctlWarning, match=message):
        assert read_spending(write(text), PROGRAMMES).total == total


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("programme,funder,usd (KES)\nART,A,5", "Convert it to US dollars"),
        ("programme,funder,usd\nART,A,#REF!", "spreadsheet error"),
        ("programme,funder,usd\nART,A,(5)", "below zero"),
        ("programme,funder,usd\nART,A,5\n,B,4", "no programme"),
        ("programme,funder,usd,extra\nART,A,5,4", "extra"),
        ("programme,usd,source\nART,5,NASA\nART,6,IHME", "Keep one source"),
        ("country,programme,usd\nMalawi,ART,5", "no rows for Kenya"),
        ("programme,funder\nART,A", "needs a column usd"),
    ],
)
def test_bad_spending_is_refused(write, text, message):
    with pytest.raises(hc.InputError, match=message):
        by_line(write(text))


@pytest.mark.parametrize(
    "text",
    [
        "year,funder,usd\n2027,Global Fund,5\n2027,State,2\n2028,Global Fund,4\n2028,State,3",
        "Funder,2027,2028\nGlobal Fund,5,4\nState,2,3\nTotal,7,7",
        "Year,Global Fund (US$),State (US$),Total\n2027,5,2,7\n2028,4,3,7",
    ],
)
def test_the_last_year_of_funding_holds(write, text):
    expected = [(2027, 5, 2), (2028, 4, 3), (2029, 4, 3)]
    rows = [row for year, a, b in expected for row in ((year, "Global Fund", a, ()), (year, "State", b, ()))]
    assert funding(write(text)) == rows


def test_money_is_tied_to_programmes_or_support(write):
    rows = funding(write("year,funder,usd,programme\n2027,A,5,Oral PrEP\n2027,A,2,management\n2027,B,1,"))
    assert [row[3] for row in rows[:3]] == [("oral_prep_msm", "oral_prep_sex_workers"), ("Management",), ()]


def test_a_funder_that_drops_out_is_warned_of(write):
    with pytest.warns(hc.HivctlWarning, match="no row for B in 2028"):
        assert len(funding(write("year,funder,usd\n2027,A,5\n2027,B,2\n2028,A,4"))) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,funder,usd\n2028,A,5", "Add the money for 2027"),
        ("funder,usd\nA,5", "needs the columns year"),
        ("year,funder,usd,programme\n2027,A,5,tesing", "Did you mean 'testing'"),
    ],
)
def test_bad_funding_is_refused(write, text, message):
    with pytest.raises(hc.InputError, match=message):
        funding(write(text))
