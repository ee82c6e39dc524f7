"""A fault costs its own value, series or sheet, with a warning. A file with too little left is refused."""

import io
import zipfile

import pytest

from hivctl import HivctlWarning, InputError, read_data
from hivctl.base import LIMITS
from hivctl.readers import Sources

HEAD = "country,year,prevalence (%),lower,upper\nKenya,2004,6,5,7\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "\nkenya,2004,6.5,5,7\n", "row 4, column C.*conflicts with 6 in row 2"),
        (HEAD + "Kenya,2005,650,,\n", "row 3, column C.*over 100%"),
        (HEAD + "Kenya,2005,6,6.5,7\n", "row 3, column C.*below the lower"),
        (HEAD + "Kenya,2005,6,5,5.5\n", "row 3, column C.*above the upper"),
        (HEAD + "Kenya,2005,6 [7-8],,\n", "row 3, column C.*below the lower"),
        (HEAD + "Kenya,2005,6.S,5,7\n", "row 3, column C.*: cannot read '6.S'"),
        (HEAD + "Kenya,2005,6,five,7\n", "row 3, column D.*: cannot read 'five'"),
        (HEAD + "Kenya,2005,5-7,,\n", "row 3, column C.*: cannot read '5-7'"),
        (HEAD + "Kenya,205,6,5,7\n", "row 3, column B: cannot read '205' as a year"),
        (HEAD + "Kenya,,6,5,7\n", "row 3, column B: cannot read '' as a year"),
        (HEAD + "Kenya,2005,6,5,5,7\n", "row 3, column F.*quotes"),
        (HEAD + 'Kenya,2005,"6,5,7\nKenya,2006,6,5,7\n', "row 3: a quotation mark"),
        ("year,prevalence\n20O4,6\n2005,6\n", "row 2, column A: cannot read '20O4' as a year"),
        ("year,prevalence,source\n2004,6,DHS\n2005,6,5,DHS\n", "row 3, column D.*more cells"),
        ("year,prevalence (proportion)\n2005,6.5\n", "row 2, column B.*over 100%"),
        ("year,new infections\n2005,-3\n", "row 2, column B.*is negative"),
        ("year,population\n2005,0\n", "row 2, column B.*no one"),
        ("year,prevalence,prevalence\n2005,6,7\n", "row 2, column C.*conflicts"),
        ("year,scenario,prevalence\n2005,a,6\n2005,b,7\n", "row 3, column C.*conflicts"),
        ("country,prevalence\nKenya,6\n", "--year-column"),
        ("year,prevalence\n", "Cannot find"),
        ("year,prevalence\n2005,..\n", "Cannot find|no figures"),
        ("\n\n", "holds no table"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        ('[{"year": 2005', "not a JSON list"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", "as a workbook"),
        (b"\xff\xfey\x00e", "damaged"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_place(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert "table.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Kenya,2005,650,,", "row 3, column C.*over 100%"),
        ("Kenya,2005,-6,,", "row 3, column C.*negative"),
        ("Kenya,2005,6,6.5,7", "row 3, column C.*below the lower"),
        ("Kenya,2005,#REF!,,", "row 3, column C.*cannot read '#REF!'"),
        ("Kenya,2005,6,five,7", "row 3, column D.*cannot read 'five'"),
        ("Kenya,20O5,6,5,7", "row 3, column B: cannot read '20O5' as a year"),
        ("Kenya,2030 (target),1,,", "row 3, column B: cannot read"),
        ("Kenya,2005,6,5,5,7", "row 3, column F.*quotes"),
    ],
)
def test_one_bad_row_is_set_aside(write, row, message):
    path = write(f"{HEAD}{row}\nKenya,2006,5,4,6\n")
    with pytest.warns(HivctlWarning, match=f"{message}.*left out"):
        assert read_data(path)[["year", "value"]].to_numpy().tolist() == [[2004, 6], [2006, 5]]
    kenya = Sources(path).country("Kenya")
    assert kenya.own.value.tolist() == [0.06, 0.05]
    assert any("table.csv, row 3" in note for note in kenya.notes)


def test_a_mistyped_year_across_the_top_costs_only_its_column(write):
    with pytest.warns(HivctlWarning, match="row 2, column G.*'206'"):
        assert len(read_data(write("Prevalence\ncountry,2001,2002,2003,2004,2005,206\nKenya,6,6,6,6,6,6\n"))) == 5


def test_many_bad_values_cost_their_series_as_its_unit_is_in_doubt(write):
    rows = "".join(f"{2000 + k},5,900,{0.4 * k:.1f}\n" for k in range(6))
    with pytest.warns(HivctlWarning, match="over 100%.*series cannot be used"):
        table = read_data(write("year,prevalence,AIDS deaths,ART coverage (proportion)\n" + rows))
    assert set(table.measure) == {"prevalence", "aids_deaths"}


def test_an_impossible_value_does_not_settle_the_unit_of_the_rest(read):
    with pytest.raises(InputError, match="ambiguous"):
        read("year,prevalence\n2010,0.06\n2011,650\n2012,0.07\n")


GOOD = [["Year", "Prevalence (%)"], [2010, 2], [2011, 3]]
BAD_SHEETS = {
    "no heading": [["Year", "(All ages)", "", ""], [2010, 31, 1500, 36.5]],
    "ambiguous": [["Year", "Incidence"], [2010, 0.3]],
    "over 100%": [["Year", "ART coverage (%)"], [2010, 300], [2011, 400], [2012, 500]],
    "No series by year": [["Site", "Tested"], *[["A", 10]] * 5],
}


@pytest.mark.parametrize("fault", BAD_SHEETS)
def test_one_bad_sheet_is_set_aside(workbook, fault):
    path = workbook({"Working": BAD_SHEETS[fault], "Estimates": GOOD})
    with pytest.warns(HivctlWarning, match=fault):
        assert read_data(path).value.tolist() == [2, 3]
    with pytest.raises(InputError):
        read_data(workbook({"Working": BAD_SHEETS[fault]}))


def test_a_hidden_sheet_is_set_aside_and_the_report_says_so(workbook):
    from openpyxl import load_workbook

    path = workbook({"Old": [GOOD[0], [2010, 9]], "New": GOOD})
    book = load_workbook(path)
    book["Old"].sheet_state = "hidden"
    book.save(path)
    with pytest.warns(HivctlWarning, match="sheet Old is hidden"):
        kenya = Sources(path).country("Kenya")
    assert kenya.own.value.tolist() == [0.02, 0.03]
    assert any("sheet Old is hidden" in note for note in kenya.notes)


def test_a_limit_excludes_nothing_on_its_own_side(read):
    assert read("year,PLHIV\n2005,<500 [<100-200]\n2006,150 [<200-300]\n") == [(2005, 500), (2006, 150)]


def test_a_fault_in_another_country_does_not_matter(read):
    assert read(HEAD + "Uganda,2004,650,,\n", country="Kenya") == [(2004, 6)]


def test_niger_is_not_nigeria(read):
    with pytest.raises(InputError, match="no figures"):
        read("country,year,prevalence\nNigeria,2005,2\n", country="Niger")


def test_a_missing_file_or_a_folder(read, tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read(path)


def test_limits_on_size(read, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", HEAD + "\n" * 5000)
    monkeypatch.setitem(LIMITS, "file bytes", 1000)
    for content in (HEAD + "\n" * 5000, packed.getvalue()):
        with pytest.raises(InputError, match="is over the limit"):
            read(content)
    monkeypatch.setitem(LIMITS, "unpacked bytes", 2000)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read(packed.getvalue())


def test_a_stray_cell_in_a_far_corner_is_refused_before_it_fills_memory(read, tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active["A1"] = "year"
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "vast.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read(tmp_path / "vast.xlsx")


def test_two_values_for_one_year_cost_only_that_year(workbook):
    head = ["year", "prevalence (%)"]
    path = workbook({"Old": [head, [2004, 6], [2005, 7]], "New": [head, [2005, 8], [2006, 9]]})
    with pytest.warns(HivctlWarning, match="conflicts with 7 in .*sheet Old.*That year is left out"):
        rows = read_data(path)
    assert dict(zip(rows["year"], rows["value"], strict=True)) == {2004: 6, 2006: 9}
