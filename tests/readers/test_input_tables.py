"""Tables that planners edit."""

import io
import zipfile

import openpyxl
import pytest

import hivctl as hc
from hivctl.readers import read_table

pytestmark = pytest.mark.filterwarnings("error::hivctl.HivctlWarning")


@pytest.fixture
def cell(write):
    def only(heading, text, title="", mark=","):
        table = read_table(write(f'{title}\nprogramme{mark}"{heading}"\nart{mark}"{text}"\n'), "programme")
        return table.rows[0][table.headings[1]]

    return only


def names(path):
    return [row["programme"].text for row in read_table(path, "programme").rows]


def test_a_table_among_titles_and_remarks(write):
    text = "Our plan\nPrepared in May,2025\n\nYear,Testing,Remarks,Source\n2025,120%,first grant,x\n\nNote: a draft\n"
    table = read_table(write(text), "year", ["source"])
    assert table.headings == ["year", "testing", "source"]
    assert [(row.number, row["year"].year(), row["testing"].number()) for row in table.rows] == [(5, 2025, 1.2)]
    assert table.rows[0]["absent"].count() is None


def test_a_decimal_comma_in_any_encoding(write):
    path = write("year;prep\r\n\r\n2025;12,5%\r\n2026;1,250\r\n2027;\r\n".encode("utf-16"))
    assert [row["prep"].number() for row in read_table(path, "year").rows] == [0.125, 1.25, None]


@pytest.mark.parametrize(
    ("heading", "text", "way", "value"),
    [
        ("usd (millions)", "4", "dollars", 4e6),
        ("usd_millions", "4.5", "dollars", 4.5e6),
        ("Spending, US$ m", "4", "dollars", 4e6),
        ("$m", "4", "dollars", 4e6),
        ("USD '000", "1,200", "dollars", 1.2e6),
        ("usd (000s)", "12", "dollars", 12e3),
        ("usd (thousands)", "4m", "dollars", 4e6),
        ("usd", "$1.2b", "dollars", 1.2e9),
        ("usd", " $ -   ", "dollars", 0),
        ("usd", "($120)", "dollars", -120),
        ("usd", "-$120", "dollars", -120),
        ("Unit cost (US$ per person-year)", "USD 120", "dollars", 120),
        ("unit_cost", "120 USD", "dollars", 120),
        ("unit_cost", "US$1 200.50", "dollars", 1200.5),
        ("today (thousands)", "20", "count", 20000),
        ("today", "20k", "count", 20000),
        ("today", "n/a", "count", None),
        ("growth (%)", "5", "number", 0.05),
        ("growth %", "5%", "number", 0.05),
        ("effect", "60 %", "share", 0.6),
        ("year", "FY2027/28", "year", 2027),
        ("fixed", "Yes", "yes", True),
    ],
)
def test_units_are_applied(cell, heading, text, way, value):
    assert getattr(cell(heading, text), way)() == value


@pytest.mark.parametrize(
    ("heading", "text", "way", "message"),
    [
        ("Unit cost (MWK)", "175000", "dollars", "MWK.*Convert"),
        ("cost_kes", "175000", "dollars", "kes.*Convert"),
        ("unit_cost", "€120", "dollars", "€.*Convert"),
        ("unit_cost", "R 2,100", "dollars", "in R.*Convert"),
        ("unit_cost", "N$ 120", "dollars", "Convert"),
        ("Unit cost (per month)", "10", "dollars", "per month"),
        ("today", "20%", "count", r"row 3, column B \(today\): 20% is in %"),
        ("people", "$20", "count", "in USD"),
        ("coverage", "30", "share", "Write 30% or 0.3"),
        ("today", "#REF!", "count", "#REF!"),
        ("today", "#N/A", "count", "#N/A"),
        ("today", "<500", "count", "one number"),
        ("today", "lots", "count", "cannot read 'lots'"),
        ("fixed", "5000", "yes", "yes or no"),
    ],
)
def test_what_is_unclear_is_refused(cell, heading, text, way, message):
    with pytest.raises(hc.InputError, match=message):
        getattr(cell(heading, text), way)()


def test_words_in_a_heading_that_are_not_applied_are_warned_of(cell):
    with pytest.warns(hc.HivctlWarning, match="lakhs"):
        assert cell("today (lakhs)", "2").count() == 2


@pytest.mark.parametrize(
    ("title", "value"),
    [("Spending (US$ millions)", 4e6), ("All figures in thousands of dollars", 4e3), ("A plan for $400 million", 4)],
)
def test_a_title_gives_its_unit_to_the_only_figures(cell, title, value):
    assert cell("usd", "4", title).dollars() == value


@pytest.mark.parametrize(
    "text", ["In millions\nprogramme,people,usd\nart,1,4\n", "programme,usd,currency\nart,4,KES\n"]
)
def test_a_unit_that_stands_elsewhere_is_not_passed_over(write, text):
    with pytest.raises(hc.InputError, match=r"unit|currency"):
        read_table(write(text), "programme").rows[0]["usd"].dollars()


def test_a_row_of_units(write):
    [row] = read_table(write("programme,people,usd\n,thousands,($m)\nart,2,4\n"), "programme").rows
    assert (row["people"].count(), row["usd"].dollars()) == (2e3, 4e6)


@pytest.mark.parametrize(
    ("kind", "text", "label"),
    [
        ("sex", "Women", "female"),
        ("sex", "M", "male"),
        ("sex", "Men and women", "all"),
        ("sex", "Young women", "Young women"),
        ("age", "15\u201324", "15-24"),
        ("age", "15 to 24 years", "15-24"),
        ("age", "50 and over", "50+"),
        ("age", "15-24, 25-34", "15-24, 25-34"),
        ("group", "MSM", "msm"),
        ("group", "Female sex workers", "sex_workers"),
        ("group", "Clients", "clients"),
        ("group", "People who inject drugs", "pwid"),
        ("group", "high_risk", "high_risk"),
    ],
)
def test_labels(cell, kind, text, label):
    assert cell(kind, text).label(kind) == label


def test_only_totals_and_notes_are_left_out(write):
    kept = ["prep", "Total market condoms", "Source tracing", "*ring", "#2 prep", "Oral PrEP for men"]
    rows = [f"{name},10" for name in kept[:-1]] + [kept[-1], "Total,50", "Source: the ministry, 2024", "* a draft"]
    assert names(write("\n".join(["Program,unit_cost", *rows]))) == kept


def test_a_total_that_its_rows_miss(write):
    with pytest.warns(hc.HivctlWarning, match="add up to 30"):
        assert names(write("programme,usd\nart,10\nprep,20\nTOTAL,45\n")) == ["art", "prep"]


def test_years_across_the_top(write):
    table = read_table(write("Programme,2027,FY2028 ($m),Total\nart,5,6,\nprep,,1,\n"), "programme").years_down(
        "people"
    )
    assert table.headings == ["programme", "year", "people", "usd"]
    read = [
        (row["programme"].text, row["year"].year(), row["people"].count(), row["usd"].dollars()) for row in table.rows
    ]
    assert read == [("art", 2027, 5, None), ("art", 2028, None, 6e6), ("prep", 2028, None, 1e6)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("testing\n1\n", "needs a column year"),
        ("year,art,ART\n2025,1,2\n", "two columns for art"),
        ("year,art\n2025,1,200\n", "row 2, column C.*more cells"),
        ("year,arts\n2025,1\n", "Did you mean 'art'"),
    ],
)
def test_tables_that_cannot_be_read(write, text, message):
    with pytest.raises(hc.InputError, match=message):
        read_table(write(text), "year").refuse_unknown(["year", "art"])


@pytest.mark.parametrize(("stored", "message"), [("#DIV/0!", "#DIV/0!"), ("=A1*2", "no stored result")])
def test_a_workbooks_errors_are_not_empty_cells(workbook, stored, message):
    table = read_table(workbook({"plan": [["programme", "today"], ["prep", stored]]}), "programme")
    with pytest.raises(hc.InputError, match=message):
        table.rows[0]["today"]


def test_the_visible_sheet_is_read(workbook):
    path = workbook({"old": [["programme", "usd"], ["old", 1]], "new": [["programme", "usd"], ["new", 2]]})
    with pytest.warns(hc.HivctlWarning, match="not the sheet new"):
        assert names(path) == ["old"]
    book = openpyxl.load_workbook(path)
    book["old"].sheet_state = "hidden"
    book.save(path)
    assert names(path) == ["new"]


def test_percentages_and_errors_in_opendocument(write):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def text(words):
        return f'<table:table-cell office:value-type="string"><text:p>{words}</text:p></table:table-cell>'

    percent = '<table:table-cell table:number-columns-repeated="2" office:value-type="percentage" office:value="0.05"/>'
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#REF!</text:p></table:table-cell>"
    )
    rows = row(*map(text, ["programme", "effect", "growth (%)", "today"])) + row(text("prep"), percent, error)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="a">{rows}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    [read] = read_table(write(content.getvalue(), "p.ods"), "programme").rows
    assert (read["effect"].share(), read["growth"].number()) == (0.05, 0.05)
    with pytest.raises(hc.InputError, match="#REF!"):
        read["today"]
