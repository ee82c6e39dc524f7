"""Spectrum files, on small archives whose every figure is known."""

import io
import random
import zipfile

import numpy as np
import pytest

from hivctl import HivctlWarning, InputError, read_data
from hivctl.base import LIMITS
from hivctl.readers import Sources
from hivctl.readers._spectrum import read_spectrum

YEARS = np.arange(2005, 2026)
TREND = 1 + 0.01 * (YEARS - 2005)
# In 2005, in each five-year band: (men, women). Everything grows by TREND.
PEOPLE = (5000, 6000)
WITH_HIV = (200, 600)
ON_ART = (100, 450)
INFECTIONS = (10, 30)
AIDS_DEATHS = (4, 6)
OTHER_DEATHS = (50, 30)


def block(tag, rows):
    """`rows` maps a row's number to its cells."""
    lines = [f"<{tag}>,,,"]
    for number in range(1, max(rows) + 1):
        lines.append(",,," + ",".join(map(str, rows.get(number, []))))
    return "\r\n".join([*lines, "<End>,,,", ""])


def by_single_age(per_band, women_from=84):
    rows = {}
    for first, count in zip((3, women_from), per_band, strict=True):
        rows |= {first + age: count * TREND / (1 if age == 80 else 5) for age in range(81)}
    return rows


def triples(men, women):
    return {2 + 3 * band + i: count * TREND for band in range(18) for i, count in enumerate((men + women, men, women))}


def tables(version="6.35", saved="06/18/24  05:47:25 AM,45461.24"):
    return {
        "FirstYear MV2": {2: [2005]},
        "FinalYear MV2": {2: [2025]},
        "ValidVers MV": {2: [version]},
        "ValidDate MV": {2: [saved]},
        "BigPop MV3": by_single_age(PEOPLE),
        "DeathsByAge MV2": by_single_age(OTHER_DEATHS),
        "HIV MV": triples(*WITH_HIV),
        "OnART MV": triples(*ON_ART),
        "NewInfections MV": triples(*INFECTIONS),
        "AIDSDeaths MV2": {
            f + band: n * TREND for f, n in zip((4, 22), AIDS_DEATHS, strict=True) for band in range(17)
        },
    }


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def pjnz(blocks=None, region="", code=454, **others):
    results = "\ufeffTag,Description,Notes,Data\r\n" + "".join(block(*one) for one in (blocks or tables()).items())
    description = block("Projection Parameters", {2: [code]})
    description += block("Projection Parameters - Subnational Region Name2", {2: [region], 3: [0]})
    return zipped({"a.DP": results, "a.DPUA": "other", "b.PJN": description} | {f"c.{k}": v for k, v in others.items()})


def read(*args, **options):
    return read_spectrum(pjnz(*args, **options), "test.PJNZ")


def one(rows, measure, year, sex="all", ages="15+", group="all"):
    wanted = {"measure": measure, "year": year, "sex": sex, "ages": ages, "group": group}
    [index] = rows.index[(rows[list(wanted)] == list(wanted.values())).all(axis=1)]
    return rows.loc[index]


def survey_tables(men, women):
    """The second of two slots is in use, and has figures for ages 20-24."""
    data = {row: [0] * 5 for row in range(3, 107)}
    data |= {4 + 17 + 4: [0, 50, 40, 60, 100], 56 + 17 + 4: [0, *men], 56 + 34 + 4: [0, *women]}
    return {"PrevSurveyData MV5": data, "PrevSurveyYear MV3": {2: [2008, 2016]}, "PrevSurveyUsed MV3": {2: [0, 1]}}


def test_results_by_sex_and_age():
    rows = read()
    assert set(zip(rows["iso3"], rows["region"], strict=True)) == {("MWI", "")}
    assert one(rows, "population", 2015, ages="15-49").value == pytest.approx(7 * 11000 * 1.1)
    assert one(rows, "prevalence", 2015, "female", "15-24").value == pytest.approx(10)
    assert one(rows, "plhiv", 2015, "male").value == pytest.approx(14 * 200 * 1.1)
    assert one(rows, "on_art", 2015, "female", "50+").value == pytest.approx(7 * 450 * 1.1)
    assert one(rows, "art_coverage", 2015, "male").value == pytest.approx(50)
    assert one(rows, "aids_deaths", 2015, "female").value == pytest.approx(14 * 6 * 1.1)
    assert one(rows, "incidence", 2015, ages="15-49").value == pytest.approx(1000 * 40 * 1.1 / (10200 * 1.09))
    assert one(rows, "death_rate", 2015, "male", "30-34").value == pytest.approx(54 / 5000, rel=0.01)


def test_children_and_their_mothers():
    mothers = {"ChildNeedPMTCT MV": {2: 900 * TREND}, "ChildOnPMTCT MV": {2: 700 * TREND}}
    rows = read(tables() | mothers | {"KnowledgeOfStatusInput MV4": {2: 1200 * TREND, 4: []}})
    for measure, value in {"plhiv": 2400, "on_art": 1650, "new_infections": 120, "aids_deaths": 30}.items():
        assert one(rows, measure, 2015, ages="0-14").value == pytest.approx(1.1 * value)
    assert one(rows, "know_status", 2015, ages="0-14").value == pytest.approx(50)
    assert one(rows, "pmtct_need", 2015, "female", "").value == pytest.approx(990)
    assert one(rows, "pmtct_receiving", 2015, "female", "").value == pytest.approx(770)
    effective = read(tables() | mothers | {"PMTCTEffReg MV": {2: 500 * TREND}})
    assert one(effective, "pmtct_receiving", 2015, "female", "").value == pytest.approx(550)


@pytest.mark.parametrize(
    ("version", "stock", "flow"),
    [
        ("5.756", 0, -0.5),
        ("6.19", 0, -0.5),
        ("6,13", 0, -0.5),
        ("6.2", 0.5, 0),
        ('"6,21"', 0.5, 0),
        ("6.43 Beta 11", 0.5, 0),
    ],
)
def test_the_year_changes_its_meaning_in_version_6_2(version, stock, flow):
    rows = read(tables(version))
    assert one(rows, "plhiv", 2015).offset == stock
    assert one(rows, "new_infections", 2015).offset == flow


def test_the_older_layouts_of_population_and_the_cascade():
    blocks = tables("5.562")
    del blocks["BigPop MV3"]
    blocks["BigPop MV2"] = by_single_age(PEOPLE, women_from=246)
    blocks["KnowledgeOfStatusInput MV"] = {3: ["", 1470, -9999], 4: ["", 8379, -9999]}
    blocks["ViralSuppressionInput MV3"] = {6: ["", -9999, 100], 7: ["", -9999, 80], 9: ["", 0, 300], 10: ["", 0, 280]}
    rows = read(blocks)
    assert one(rows, "population", 2005, "female").value == pytest.approx(14 * 6000)
    assert one(rows, "know_status", 2010, "male").value == pytest.approx(50)
    assert one(rows, "know_status", 2010, "female").value == pytest.approx(95)
    assert one(rows, "suppression", 2011).value == pytest.approx(90)
    assert rows["measure"].isin(["know_status", "suppression"]).sum() == 6


@pytest.mark.parametrize(
    ("saved", "counted_until", "last"),
    [
        ("06/18/24,45461.24", 2025, 2023),
        ("03-20-18  11:52 AM", 2025, 2017),
        ("x,45461", 2020, 2020),
        ("x,45461", 2008, 2023),
    ],
)
def test_spectrums_own_projection_is_marked(saved, counted_until, last):
    in_percent = (counted_until < YEARS).astype(int)
    art = {"HAARTBySex MV": {4: 50 * TREND, 5: 50 * TREND}, "HAARTBySexPerNum MV": {4: in_percent, 5: in_percent}}
    rows = read(tables(saved=saved) | art)
    assert rows.query("measure == 'plhiv' and not projected")["year"].max() == last
    assert not rows.query("measure == 'population'")["projected"].any()
    assert f"end in {last}" in one(rows, "prevalence", 2010, ages="15-49").note


def test_a_surveys_precision_comes_from_its_interval_and_a_true_zero_is_kept():
    rows = read(tables() | survey_tables(men=[0, 0, 0, 250], women=[10, 8.04, 11.96, 90000])).query("survey")
    assert len(rows) == 2
    assert one(rows, "prevalence", 2016, "male", "20-24")[["value", "sample_size"]].tolist() == [0, 250]
    assert one(rows, "prevalence", 2016, "female", "20-24").sample_size == pytest.approx(900)


def test_a_region_does_not_take_the_nations_tables_for_its_own():
    groups = {"KeyPops MV": {2: [900, 0], 3: [0.5, 0], 4: [0, 0], 5: [0, 0]}, "KeyPopsYear MV": {2: [2021]}}
    foreign = tables() | groups | survey_tables(men=[8, 6, 10, 500], women=[20, 17, 23, 500])
    nation = read(foreign)
    assert one(nation, "prevalence", 2021, "female", "", "sex_workers").value == 50
    assert (nation["group"] != "all").sum() == 2
    region = read(foreign, region="North")
    assert not region["survey"].any()
    assert set(region["group"]) == {"all"}
    assert "may be the nation's" in one(region, "prevalence", 2010, ages="15-49").note
    own = read(tables() | survey_tables(men=[4, 3, 5, 500], women=[10, 8, 12, 500]), region="North")
    assert own["survey"].sum() == 2


def array(name, kind, entries):
    cells = "".join(f'<void index="{index}"><{kind}>{value}</{kind}></void>' for index, value in entries.items())
    return f'<void property="{name}"><array>{cells}</array></void>'


def epp_group(people, *properties):
    sizes = array("pop15to49", "double", dict.fromkeys(range(21), people))
    return f'<object class="epp2011.core.sets.ProjectionSet">{sizes}{"".join(properties)}</object>'


def test_epps_surveys_are_pooled_and_its_risk_groups_found_at_any_depth():
    older = array("surveyYears", "int", {0: 2007, 1: 2010}) + array("surveyIsUsed", "boolean", {1: "true"})
    older += array("surveyHIV", "double", {0: 50, 1: 10}) + array("surveyStandardError", "double", {0: 1, 1: 1})
    fields = "".join(
        f'<void method="getField"><string>{name}</string><void method="set"><object/><int>{value}</int></void></void>'
        for name, value in (("year", 2010), ("surveyHIV", 4), ("surveyStandardError", 2))
    )
    newer = f'<void property="surveyData"><object class="epp2011.core.sets.SurveyData">{fields}</object></void>'
    workers = epp_group(
        10, array("specSubPop", "boolean", {3: "true"}), array("annualPrevalences", "double", {18: 0.3})
    )
    migrants = epp_group(30, array("specSubPop", "boolean", {3: "true", 5: "true"}))
    groups = epp_group(640, older, f'<void property="groupToAssignTo">{workers}</void>') + epp_group(320, newer)
    start = '<void property="worksetStartYear"><int>2005</int></void>'
    rows = read(xml=f'<java><object class="epp2011.core.sets.Workset">{start}{groups}{migrants}</object></java>')
    [survey] = rows.query("survey").itertuples()
    assert (survey.year, survey.value) == (2010, pytest.approx(8))
    assert survey.upper == pytest.approx(8 + 1.96 * np.hypot(2 / 3, 2 / 3))
    assert one(rows, "prevalence", 2023, "female", "15-49", "sex_workers").value == pytest.approx(30)
    assert one(rows, "population", 2023, "female", "15-49", "sex_workers").value == pytest.approx(770 * 1.18)


def test_a_zip_holds_a_projection_for_each_region_and_tables_beside_them(write):
    members = {
        "n.pjnz": pjnz(region="North"),
        "in/s.PJNZ": pjnz(region="South"),
        "__MACOSX/._n.pjnz": "",
        "README.txt": 'A "quote',
        "more.csv": "country,region,year,prevalence (%)\nMalawi,Lakeside,2016,9.1\n",
        "cut.pjnz": pjnz(region="East")[:500],
        "survey.dta": "?",
    }
    with pytest.warns(HivctlWarning) as caught:
        rows = read_data(write(zipped(members), "all.zip"))
    assert set(rows["region"]) == {"North", "South", "Lakeside"}
    said = " ".join(str(warning.message) for warning in caught)
    assert "all.zip/cut.pjnz is damaged" in said
    assert "all.zip/survey.dta is not read" in said
    with pytest.raises(InputError, match="both for North"):
        Sources(write(zipped({"n.pjnz": pjnz(region="North"), "again.pjnz": pjnz(region="North")}), "all.zip"))


def notes(rows):
    return one(rows, "prevalence", 2010, ages="15-49").note


@pytest.mark.parametrize(
    ("name", "years", "note"), [("Survey 2", set(), "is left out"), ("PHIA 2015-16", {2015}, "dated 2015")]
)
@pytest.mark.parametrize("entered", [1990, 0])
def test_a_survey_whose_year_was_never_entered(name, years, note, entered):
    blocks = tables() | survey_tables(men=[4, 3, 5, 500], women=[10, 8, 12, 500])
    rows = read(blocks | {"PrevSurveyYear MV3": {2: [2008, entered]}, "PrevSurveyName MV3": {2: ["", name]}})
    assert set(rows.query("survey")["year"]) == years
    assert note in notes(rows)


def test_a_regions_viral_loads_are_never_believed_in_silence():
    def loads(tested):
        return tables() | {
            "ViralSuppressionInput MV4": {
                6: tested * TREND,
                7: 0.9 * tested * TREND,
                9: tested * TREND,
                10: 0.8 * tested * TREND,
            }
        }

    inherited, own = (read(loads(tested), region="North") for tested in (20_000, 1000))
    assert "suppression" not in set(inherited["measure"])
    assert "viral suppression may be the nation's, and are left out" in notes(inherited)
    assert one(own, "suppression", 2015).value == pytest.approx(85)
    assert "viral suppression may be the nation's, and are used" in notes(own)
    assert "nation's" not in notes(read(loads(1000)))


@pytest.mark.parametrize("bad_years", [[2024, 2025], [2012]])
def test_an_impossible_count_of_the_diagnosed_costs_only_its_year(bad_years):
    excess = np.where(np.isin(YEARS, bad_years), 3, 1)
    rows = read(tables() | {"KnowledgeOfStatusInput MV4": {3: 1400 * TREND * excess, 4: 4200 * TREND * excess}})
    status = rows.query("measure == 'know_status' and sex == 'all'")
    assert set(status["year"]) == set(YEARS) - set(bad_years)
    assert status["value"].to_numpy() == pytest.approx(50)
    assert str(bad_years[0]) in notes(rows)


@pytest.mark.parametrize("cell", ["", -1e6, 1e9])
def test_a_fault_in_the_results_of_a_projected_year_costs_only_the_years_from_then_on(cell):
    blocks = tables()
    blocks["HIV MV"][21] = [*blocks["HIV MV"][21][:-1], cell]
    rows = read(blocks)
    assert rows["year"].max() == 2024
    assert "in 2025. The years from then on are left out" in notes(rows)


def test_a_damaged_workset_costs_only_its_own_figures():
    assert "workset in test.PJNZ is damaged" in notes(read(xml="<java><object"))


def test_other_files_are_left_to_other_readers():
    assert read_spectrum(b"year,prevalence\n", "a.csv") is None
    assert read_spectrum(zipped({"a.csv": "year"}), "a.zip") is None


def renamed(old, new):
    return pjnz({new if tag == old else tag: rows for tag, rows in tables().items()})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: renamed("BigPop MV3", "BigPop MV9"), "<BigPop MV9>, a version that hivctl cannot read"),
        (lambda: renamed("FirstYear MV2", "FirstYear MV"), "Spectrum 5.5 to 6.4"),
        (lambda: renamed("OnART MV", "Other MV"), "no table <OnART>"),
        (lambda: pjnz(tables() | {"HIV MV": {2: TREND}}), "<HIV MV> is cut short"),
        (lambda: pjnz(tables() | {"HIV MV": triples(1, 1) | {21: [1]}}), "empty cells"),
        (lambda: pjnz(tables() | {"HIV MV": triples(1, 1) | {21: ["x"]}}), "holds text"),
        (lambda: pjnz(tables() | {"HIV MV": triples(0, 0)}), "nobody with HIV"),
        (lambda: pjnz(tables() | {"FinalYear MV2": {2: [1e9]}}), "gives the years"),
        (lambda: pjnz(code=0), "country code '0'"),
        (lambda: pjnz()[:500], "damaged"),
        (lambda: b"text", "damaged"),
        (lambda: zipped({"a.PJN": ""}), "no .DP"),
        (lambda: pjnz(xml='<!DOCTYPE java [<!ENTITY a "b">]><java>&a;</java>'), "not plain XML"),
    ],
)
def test_what_cannot_be_read_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(make(), "test.PJNZ")


def test_an_unknown_version_of_an_input_table_costs_only_that_table():
    rows = read(tables() | {"ViralSuppressionInput MV9": {2: [1]}})
    assert "viral suppression are left out" in one(rows, "prevalence", 2010, ages="15-49").note


@pytest.mark.parametrize("limit", ["file bytes", "unpacked bytes"])
def test_the_limits_on_size_hold_inside_a_zip(monkeypatch, write, limit):
    monkeypatch.setitem(LIMITS, limit, 50_000)
    with pytest.raises(InputError, match="over the limit"):
        read_data(write(zipped({"a.pjnz": pjnz()}), "all.zip"))


def test_a_changed_byte_is_refused_or_harmless():
    content = pjnz()
    expected = read_spectrum(content, "test.PJNZ")
    chance = random.Random(1)
    for position in [*chance.sample(range(len(content)), 15), *chance.sample(range(-180, 0), 30)]:
        changed = bytearray(content)
        changed[position] ^= 1 << chance.randrange(8)
        try:
            assert read_spectrum(bytes(changed), "test.PJNZ").equals(expected)
        except InputError as error:
            assert "test.PJNZ" in str(error)


def test_a_country_takes_its_figures_and_its_people_from_the_file(tmp_path):
    file = tmp_path / "malawi.pjnz"
    file.write_bytes(pjnz())
    malawi = Sources([file]).country("Malawi")
    assert malawi.labelled.query("measure == 'plhiv'")["year"].max() == 2023
    assert malawi.table.query("indicator == 'prevalence'")["value"].to_numpy() == pytest.approx(800 / 11000)
    assert malawi.demography.population(2015.5, "female", "15-24") == pytest.approx(2 * 6000 * 1.1)
    assert malawi.demography.death_rate(2015, "male", "15-49") == pytest.approx(54 / 5000, rel=0.01)
    assert any("end in 2023" in note for note in malawi.notes)
    further = Sources([file], until=2025).country("Malawi")
    assert further.labelled.query("measure == 'plhiv'")["year"].max() == 2025
