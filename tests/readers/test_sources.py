import json
import pickle

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.cli import main
from hivctl.readers import CountryData, Sources, unit_costs
from hivctl.readers._merge import rounding_steps

PREVALENCE = "year,prevalence,lower,upper\n2000,<0.1,<0.1,0.2\n2005,6.5,6,7\n"
TIDY = """iso3,country,year,indicator,value,lower,upper
TZA,United Republic of Tanzania,2010,prevalence_15_49,5.1,4.8,5.4
TZA,United Republic of Tanzania,2010,incidence_15_49,3.2,,
TZA,United Republic of Tanzania,2010,art_coverage_all_ages,20,,
TZA,United Republic of Tanzania,2011,art_coverage_all_ages,30,,
TZA,United Republic of Tanzania,2010,art_coverage_15plus,22,,
TZA,United Republic of Tanzania,2011,art_coverage_15plus,>98,,
TZA,United Republic of Tanzania,2009,art_coverage_all_ages_wdi2023,15,,
TZA,United Republic of Tanzania,2010,art_coverage_all_ages_wdi2023,19,,
WLD,World,2010,prevalence_15_49,0.7,,
"""
PEOPLE = "country,year,population_15plus,population_15_49\nTanzania,2000,180,100\nTanzania,2010,900,400\n"
SURVEYS = "country,year,survey,ages,prevalence\nKenya,2003,DHS,15-49,6.7\nKenya,2003,Other,15-64,7.2\n"


def series(place, indicator, column="value"):
    rows = place.table[(place.table.indicator == indicator) & ~place.table.survey]
    return dict(zip(rows.year, rows[column], strict=True))


def test_the_built_in_countries():
    sources = Sources()
    assert sources.countries() == ["Kenya", "Malawi", "Nigeria", "South Africa", "Uganda", "Zimbabwe"]
    for name in sources.countries():
        assert sources.country(name).table.indicator.value_counts().tolist() == [35, 35, 25]
    kenya = sources.country("ken")
    assert (kenya.name, kenya.iso3) == ("Kenya", "KEN")
    assert [series(kenya, name)[2005] for name in ("prevalence", "incidence", "art_coverage")] == [0.065, 0.0038, 0.04]
    assert series(kenya, "prevalence", "resolution")[1995] == 0.001
    assert series(kenya, "art_coverage", "resolution")[2000] == 0.01
    assert kenya.population(2005) == pytest.approx(17_487_315)
    assert "World Bank" in kenya.sources["prevalence"]
    assert "United Nations" in kenya.sources["population"]


def test_unit_costs():
    assert set(unit_costs(None)) == {"prep", "art", "test", "linkage", "adherence", "condoms"}
    assert (unit_costs("KEN")["art"].usd, unit_costs("ZAF")["art"].usd) == (208, 682)
    assert unit_costs("ZAF")["prep"].usd == pytest.approx(12 * 10.31)
    assert all("doi:" in cost.source or cost.source.startswith("Assumption") for cost in unit_costs("ZAF").values())


@pytest.mark.parametrize(
    ("values", "count", "steps"),
    [
        ([9.7, 10, 6], False, [0.1, 0.1, 0.1]),
        ([17.7, 9, 1.4, 0.7, 0.96], False, [0.1, 0.1, 0.1, 0.01, 0.01]),
        ([0, 4, 80], False, [1, 1, 1]),
        ([0.065, 0.1], False, [0.001, 0.001]),
        ([6.624866, 6.5], False, [0, 0]),
        ([170000, 200000, 90000, 1000000], True, [1e4, 1e4, 1e3, 1e5]),
        ([548559, 600000], True, [0, 0]),
    ],
)
def test_rounding_steps(values, count, steps):
    assert rounding_steps(np.array(values, float), count=count) == pytest.approx(steps)


def test_a_users_series_replaces_only_its_own_indicator(write):
    kenya = Sources([write(PREVALENCE, "mine.csv")]).country("Kenya")
    assert series(kenya, "prevalence") == {2000: 0.001, 2005: 0.065}
    assert series(kenya, "prevalence", "censored") == {2000: "<", 2005: ""}
    assert np.isnan(series(kenya, "prevalence", "lower")[2000])
    assert series(kenya, "prevalence", "upper") == {2000: 0.002, 2005: 0.07}
    assert kenya.sources["prevalence"] == "mine.csv"
    assert kenya.sources["incidence"].startswith("built in")


def test_the_nearest_ages_win_and_earlier_years_are_filled(write):
    sources = Sources([write(TIDY), write(PEOPLE, "people.csv")])
    assert sources.countries() == ["Tanzania"]
    place = sources.country("Tanzania")
    assert series(place, "art_coverage") == {2009: 0.15, 2010: 0.22, 2011: 0.98}
    assert "2009 from table.csv (art_coverage_all_ages_wdi2023)" in place.sources["art_coverage"]
    assert series(place, "incidence") == {2010: 0.0032}
    assert place.population([1990, 2005, 2020]) == pytest.approx([25, 200, 1600])
    assert any("after 2010, so its trend is extended" in note for note in place.notes)


@pytest.mark.filterwarnings("ignore::hivctl.HivctlWarning")
def test_frames_and_storage_change_nothing(write):
    paths = [write(TIDY), write(PEOPLE, "people.csv")]
    place = Sources(paths).country("TZA")
    assert Sources([hc.read_data(path) for path in paths]).country("TZA") == place
    stored = json.loads(json.dumps(place.to_dict(), allow_nan=False))
    assert CountryData.from_dict(stored).table.equals(place.table)
    assert CountryData.from_dict(stored) == pickle.loads(pickle.dumps(place)) == place != Sources().country("KEN")
    with pytest.raises(hc.InputError, match="Upgrade"):
        CountryData.from_dict(stored | {"format_version": 99})
    with pytest.raises(hc.InputError, match="damaged"):
        CountryData.from_dict(stored | {"labelled": {}})


def test_surveys_add_to_the_estimates(write):
    kenya = Sources([write(SURVEYS)]).country("Kenya")
    assert len(series(kenya, "prevalence")) == 35
    assert kenya.table[kenya.table.survey].value.tolist() == [0.067, 0.072]
    assert kenya.sources["surveys"] == "table.csv"


def test_the_world_banks_floor_is_censored(write):
    path = write("Country Code,Indicator Code,2000,2001\nKEN,SH.DYN.AIDS.ZS,0.1,0.2\n")
    assert series(Sources([path]).country("Kenya"), "prevalence", "censored") == {2000: "<", 2001: ""}


def test_files_that_disagree_are_reported(write):
    files = [write(PREVALENCE, "old.csv"), write("year,prevalence\n2005,7\n2006,6\n", "new.csv")]
    kenya = Sources(files).country("Kenya")
    assert series(kenya, "prevalence") == {2000: 0.001, 2005: 0.07, 2006: 0.06}
    assert any("new.csv is used, and not old.csv" in note for note in kenya.notes)


def test_proportions_under_a_heading_of_percent_are_reported(write):
    kenya = Sources([write("year,prevalence (%)\n2005,0.065\n")]).country("Kenya")
    assert any("0.01 times the published one" in note for note in kenya.notes)


def test_a_district(write):
    path = write("year,value\n2005,15\n2010,14\n")
    with pytest.raises(hc.InputError, match=r"no population.*Kisumu.*--population"):
        Sources([path], indicator="prevalence").country("Kisumu")
    place = Sources([path], indicator="prevalence", population=5e5).country("Kisumu")
    assert (place.name, place.iso3, place.population([1990, 2030]).round().tolist()) == ("Kisumu", None, [5e5, 5e5])
    people = write("year,population\n2005,400000\n2010,500000\n", "people.csv")
    assert Sources([path, people], indicator="prevalence").country("Kisumu").population_values == (4e5, 5e5)


def test_a_district_within_a_file_of_countries(write):
    sources = Sources([write('Entity,Year,Prevalence\nKenya,2005,6\n"Kenya, Nyanza",2005,15\n')], population=1e6)
    assert sources.countries() == ["Kenya"]
    assert series(sources.country("nyanza"), "prevalence") == {2005: 0.15}


def test_bands_of_age_and_sex_are_added_up(write):
    rows = [f"{year},{age}-{age + 4},{sex},10" for year in (2000, 2001) for age in range(10, 55, 5) for sex in "FM"]
    rows.remove("2001,20-24,M,10")
    path = write("year,age,sex,population (thousands)\n" + "\n".join(rows))
    kenya = Sources([path]).country("Kenya")
    assert (kenya.population_years, kenya.population_values) == ((2000,), (140_000,))


def test_bands_in_unstated_thousands_are_not_taken_for_people(write):
    rows = "".join(f"Kenya,2000,{age}-{age + 4},{age},1000.5\n" for age in range(15, 50, 5))
    path = write("Location,Time,AgeGrp,AgeGrpStart,PopTotal\n" + rows)
    with pytest.raises(hc.InputError, match="--unit thousands"):
        Sources([path])
    assert Sources([path], unit="thousands").country("Kenya").population_values == (7_003_500,)


def test_a_whole_population_does_not_replace_that_of_the_models_ages(write):
    kenya = Sources([write('year,"Population, total"\n2005,36000000\n')]).country("Kenya")
    assert kenya.population(2005) == pytest.approx(17_487_315)
    assert any("is not used" in note for note in kenya.notes)
    kenya = Sources([write("year,population\n2005,36000000\n")]).country("Kenya")
    assert any("2.1 times the published one" in note for note in kenya.notes)


def test_no_file_is_ignored_in_silence(write):
    with pytest.raises(hc.InputError, match=r"truck.*which a fit cannot use"):
        Sources([write("year,HIV prevalence among truck drivers (%)\n2005,60\n")])
    women = Sources([write("year,Women's share of population ages 15+ living with HIV (%)\n2005,60\n")])
    assert "which a fit without sexes, ages and groups cannot use" in women.country("Kenya").table_fault
    with pytest.raises(hc.InputError, match=r"table\.csv has nothing for Kenya"):
        Sources([write(TIDY)]).country("Kenya")
    kenya = Sources([write(TIDY), write(SURVEYS, "surveys.csv")]).country("Kenya")
    assert "table.csv has nothing for Kenya that a fit can use." in kenya.notes


def test_a_row_with_a_mistyped_name_is_reported(write):
    kenya = Sources([write("country,year,prevalence\nKenya,2005,6\nKeyna,2006,6\n")]).country("Kenya")
    assert "The rows for 'Keyna' in table.csv are not taken for Kenya." in kenya.notes


def test_a_terse_heading_is_reported_until_it_is_named(write):
    path = write("year,prevalence,ART\n2005,6,40\n")
    assert "Not recognised in table.csv, and not used: 'art'." in Sources([path]).country("Kenya").notes
    assert series(Sources([path], indicator="art_coverage").country("Kenya"), "art_coverage") == {2005: 0.4}


def test_options_leave_alone_the_files_that_need_none(write):
    files = [write("mwaka,kiwango,idadi\n2005,6,3\n"), write("year,value\n2005,40\n", "art coverage (%).csv")]
    kenya = Sources(files, indicator="prevalence", year_column="mwaka", value_column="kiwango").country("Kenya")
    assert (series(kenya, "prevalence"), series(kenya, "art_coverage")) == ({2005: 0.06}, {2005: 0.4})


@pytest.mark.parametrize(
    ("name", "message"), [("Kenia", "Did you mean 'Kenya'"), ("Tanzania", "not built in"), ("", "Unknown")]
)
def test_other_countries_name_both_options(name, message):
    with pytest.raises(hc.InputError, match=f"{message}.*--download.*--data"):
        Sources().country(name)


def test_a_new_format_is_one_function(write, monkeypatch):
    def read_pairs(content, name):
        if not name.endswith(".pairs"):
            return None
        rows = pd.DataFrame([pair.split("=") for pair in content.decode().split()], columns=["year", "value"])
        return rows.assign(iso3="KEN", measure="prevalence", unit="%")

    monkeypatch.setattr("hivctl.readers._read.READERS", [read_pairs])
    kenya = Sources(write("2005=6 2006=600 2007=5", "kenya.pairs")).country("Kenya")
    assert series(kenya, "prevalence") == {2005: 0.06, 2007: 0.05}
    assert any("over 100%" in note for note in kenya.notes)


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["data", *map(str, arguments)])
    return stopped.value.code, *capsys.readouterr()


def test_the_command_prints_the_rows_as_json(write, capsys):
    status, out, err = run(capsys, write("Year,Prevalence 15-64\n2005,<6.5\n"), "--country", "Swaziland", "--json")
    [row] = json.loads(out)
    expected = {"country": "Eswatini", "year": 2005, "indicator": "prevalence", "value": 6.5, "lower": None}
    assert status == 0
    assert row.items() >= (expected | {"upper": None, "unit": "%", "censored": "<"}).items()
    assert "ages 15-64" in err


def test_the_command_shows_how_a_file_was_read(write, capsys):
    _, out, _ = run(capsys, write(TIDY))
    assert "incidence (per 1000), ages 15-49, read from 'incidence_15_49'" in out
    _, out, _ = run(capsys, write(PREVALENCE))
    assert "<0.1  [<0.1 to 0.2]" in out


def test_the_command_for_a_country(capsys):
    _, out, _ = run(capsys, "KEN", "--indicator", "prevalence", "--json")
    assert {row["year"]: row["value"] for row in json.loads(out)}[2005] == 6.5
    assert run(capsys, "Kenia")[0] == 2
    assert "Cannot read absent.csv" in run(capsys, "absent.csv")[2]
