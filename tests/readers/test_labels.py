"""Sex, age, group and region are found wherever a file states them, and are never dropped."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.epi import INDICATORS
from hivctl.readers import HEADLINES, Sources

LABELS = "measure sex ages group"
PLAIN = "Year,Prevalence (%)\n2005,4\n"

HEADINGS = {
    "Prevalence of HIV, female (% ages 15-24)": ("prevalence", "female", "15-24", "all"),
    "HIV prevalence (F)": ("prevalence", "female", "", "all"),
    "SH.HIV.1524.MA.ZS": ("prevalence", "male", "15-24", "all"),
    "Young women (15-24) prevalence (%)": ("prevalence", "female", "15-24", "all"),
    "Prévalence du VIH chez les femmes de 50 ans et plus (%)": ("prevalence", "female", "50+", "all"),
    "Children (0-14) living with HIV": ("plhiv", "all", "0-14", "all"),
    "AIDS deaths, under 15": ("aids_deaths", "all", "0-14", "all"),
    "HIV prevalence among sex workers (%)": ("prevalence", "all", "", "sex_workers"),
    "HIV prevalence among clients of sex workers (%)": ("prevalence", "all", "", "clients"),
    "HIV prevalence in men who have sex with men (%)": ("prevalence", "male", "", "msm"),
    "ART coverage among FSW living with HIV (%)": ("art_coverage", "female", "", "sex_workers"),
    "People who inject drugs: size estimate (number)": ("population", "all", "", "pwid"),
    "Women's share of population ages 15+ living with HIV (%)": ("women_share", "all", "15+", "all"),
    "Reported number of people receiving antiretroviral therapy": ("on_art", "all", "", "all"),
    "People living with HIV receiving ART (#)": ("on_art", "all", "", "all"),
    "Among people on ART, the percent with suppressed viral load": ("suppression", "all", "", "all"),
    "Percent of people on ART who achieve viral suppression": ("suppression", "all", "", "all"),
    "Male circumcision prevalence, 15-49 (%)": ("circumcision", "male", "15-49", "all"),
    "HIV tests (volume)": ("tests", "all", "", "all"),
    "HIV positivity rate (%)": ("positivity", "all", "", "all"),
    "People receiving pre-exposure prophylaxis (PrEP)": ("prep", "all", "", "all"),
    "Children living with HIV": ("plhiv", "all", "0-14", "all"),
    "Paediatric ART coverage (%)": ("art_coverage", "all", "0-14", "all"),
    "SH.HIV.INCD.14": ("new_infections", "all", "0-14", "all"),
    "Pregnant women needing ARV for preventing mother-to-child transmission": ("pmtct_need", "female", "", "all"),
    "Estimated number of pregnant women living with HIV": ("pmtct_need", "female", "", "all"),
    "Pregnant women who received ARV for PMTCT (#)": ("pmtct_receiving", "female", "", "all"),
    "Coverage of pregnant women who receive ARV for PMTCT (%)": ("pmtct_coverage", "female", "", "all"),
    "New HIV diagnoses among people who inject drugs": ("new_diagnoses", "all", "", "pwid"),
    "Men diagnosed late, with CD4 <200 cells/mm3 (%)": ("late_diagnosis", "male", "", "all"),
    "Mothers needing PMTCT, all ages": ("pmtct_need", "female", "", "all"),
    "Late diagnoses (%), <200 cells/mm3, women": ("late_diagnosis", "female", "", "all"),
    "Spending (US$ millions)": ("spending", "all", "", "all"),
    "HIV expenditure (US$)": ("spending", "all", "", "all"),
}
UNUSABLE = [
    "People living with HIV who have suppressed viral loads (%)",
    "People living with HIV who are on ART and virally suppressed (%)",
    "HIV prevalence among circumcised men (%)",
    "Number of male circumcisions performed",
    "Late diagnosis, CD4 under 350 (%)",
    "Late diagnoses",
    "New AIDS diagnoses",
    "New HIV diagnoses per 100,000",
    "deaths_diagnosed",
    "Mother-to-child transmission rate (%)",
    "New HIV infections averted due to PMTCT",
    "Deaths on ART",
    "New infections on PrEP",
    "Health expenditure (US$)",
    "HIV expenditure (Kenyan shillings)",
    "HIV expenditure (millions)",
    "Viral load tests",
    "HIV prevalence among sex workers who inject drugs (%)",
    "HIV prevalence among FSW and MSM (%)",
    "HIV prevalence among high school students (%)",
    "Prevalence of archived records (%)",
    "PP_PREV, people who completed an HIV prevention intervention",
    "OVC_HIVSTAT, disclosed known HIV status",
    "TX_CURR, number on ART",
]


@pytest.mark.parametrize("heading", HEADINGS)
def test_headings(read, heading):
    [(indicator, *labels)] = read(f'Year,"{heading}"\n2005,4\n', f"indicator {LABELS}")
    assert tuple(labels) == HEADINGS[heading]
    assert indicator not in HEADLINES


@pytest.mark.parametrize("name", [name for name, one in INDICATORS.items() if one.headings.pattern])
def test_every_indicator_is_known_by_its_name(read, name):
    unit = {"share": "%", "rate": "per 1000", "count": "US$" if name == "spending" else "number"}
    assert read(f"year,indicator,value,unit\n2005,{name},4,{unit[INDICATORS[name].unit.kind]}\n", "measure") == [
        (name,)
    ]


def test_late_diagnosis_from_counts_by_cd4(read):
    counts = {"new_diagnoses": 110, "diagnoses_with_aids": 10, "diagnoses_cd4_under_200": 10}
    counts |= {"diagnoses_cd4_200_349": 15, "diagnoses_cd4_350_499": 5, "diagnoses_cd4_500plus": 20}
    text = "year,indicator,route,value\n" + "".join(f"2010,{name},all,{count}\n" for name, count in counts.items())
    text += "2010,new_diagnoses,IDU,7\n2010,new_diagnoses,heterosexual,50\n"
    found = {(measure, group): value for measure, group, value in read(text, "measure group value")}
    # A fifth of the 100 without AIDS are taken to be under 200, as a fifth of the 50 with a count are.
    late = pytest.approx(100 * (10 + 20) / 110)
    assert found == {
        ("new_diagnoses", "all"): 110,
        ("late_diagnosis", "all"): late,
        ("new_diagnoses", "pwid"): 7,
        ("", "all"): 50,
    }


@pytest.mark.parametrize("heading", UNUSABLE)
def test_headings_that_no_model_can_use(read, heading):
    assert read(f'Series,2005,2006\n"{heading}",4,\nAIDS deaths,9,\n', "measure value") == [("aids_deaths", 9), ("", 4)]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        (
            "Treatment cascade_Progress towards 95-95-95 - Female adults (15+).csv",
            ("prevalence", "female", "15+", "all"),
        ),
        ("hommes.csv", ("prevalence", "male", "", "all")),
        ("kenya_15-24.csv", ("prevalence", "all", "15-24", "all")),
        ("fsw_survey.csv", ("prevalence", "female", "", "sex_workers")),
        ("incidence_and_more_women.csv", ("prevalence", "female", "", "all")),
        ("antenatal clinics.csv", ("", "all", "", "all")),
        ("children.csv", ("", "all", "", "all")),
        ("men_and_women.csv", ("prevalence", "all", "", "all")),
        ("Isle of Man.csv", ("prevalence", "all", "", "all")),
        ("export_v1_4.csv", ("prevalence", "all", "", "all")),
        ("export_10_14_2024.csv", ("prevalence", "all", "", "all")),
        ("management.csv", ("prevalence", "all", "", "all")),
    ],
)
def test_labels_in_a_files_name(read, name, labels):
    assert read(PLAIN, LABELS, name) == [labels]


def test_a_table_overrules_its_files_name(read):
    text = "year,sex,prevalence (%)\n2005,both,4\n2005,F,5\n"
    assert read(text, "sex value", "women.csv") == [("all", 4), ("female", 5)]
    assert read('year,"prevalence, both sexes (%)"\n2005,4\n', "sex", "women.csv") == [("all",)]


def test_no_option_makes_womens_figures_everyones(read):
    for options in ({}, {"value_column": "value"}):
        rows = read("year,value\n2005,4\n", "measure sex", "women.csv", indicator="prevalence", **options)
        assert rows == [("prevalence", "female")]


@pytest.mark.parametrize(
    ("name", "text", "region"),
    [
        ("Northern Region.csv", PLAIN, "Northern"),
        ("prevalence province du Nord.csv", PLAIN, "Nord"),
        ("kenya_kisumu.csv", PLAIN, "Kisumu"),
        ("homa bay.csv", "Country,Year,Prevalence (%)\nKenya,2005,4\n", "Homa Bay"),
        ("table.csv", "Coast Province\n" + PLAIN, "Coast"),
        ("table.csv", "Area,Area ID,Year,Prevalence (%)\nKenya,KEN,2004,\nSiaya,KEN_1_4,2005,4\n", "Siaya"),
        ("my_district.csv", PLAIN, ""),
        ("who_african_region.csv", PLAIN, ""),
        ("steady_state.csv", PLAIN, ""),
        ("kenya_by_county.csv", PLAIN, ""),
        ("malawi_central_estimates.csv", PLAIN, ""),
    ],
)
def test_a_region_in_a_files_name(read, name, text, region):
    assert read(text, "region", name) == [(region,)]


def test_a_regions_file_is_not_fitted_as_the_country(write):
    path = write(PLAIN, "kisumu county.csv")
    with pytest.raises(hc.InputError, match=r"for regions, such as Kisumu.*--regions"):
        Sources(path).country("Kenya")
    assert Sources(path, population=1e5).country("Kisumu").table.value.tolist() == [0.04]
    notes = Sources(write(PLAIN, "kisumu.csv")).country("Kenya").notes
    assert any("mentions Kisumu" in note for note in notes)


@pytest.mark.parametrize(
    "text",
    [
        "provinces,annees,sexes,tranches_ages,prévalence du VIH (%)\nNord,2020,Féminin,15 à 24 ans,2.4\n",
        "Région,Année,Genre,Groupe d'âge,Prévalence (%)\nNord,2020,Femmes,15-24,2.4\n",
        "districts,year,genders,age groups,prevalence (%)\nNord,2020,F,15-24,2.4\n",
        "provincia,año,sexo,grupo de edad,prevalencia (%)\nNord,2020,Mujeres,15 a 24,2.4\n",
    ],
)
def test_columns_in_the_plural_and_in_other_languages(read, text):
    assert read(text, f"region {LABELS}") == [("Nord", "prevalence", "female", "15-24", "all")]


def test_letters_for_the_sexes(read):
    for letters, heading in (("FM", "kundi"), ("FH", "sexe"), ("MH", "sexo")):
        text = f"year,{heading},prevalence (%)\n2005,{letters[0]},5\n2005,{letters[1]},3\n"
        assert sorted(read(text, "sex value")) == [("female", 5), ("male", 3)]


@pytest.mark.parametrize(
    "rows", ["2005,pwani,6\n2006,bara,7", "2005,pwani,6\n2005,bara,6", "2005,pwani,6\n2006,,7"], ids=str
)
def test_rows_that_differ_in_an_unknown_column_are_not_merged_in_silence(write, rows):
    path = write(f"year,eneo,prevalence\n{rows}\n")
    with pytest.warns(hc.HivctlWarning, match=r"differ in column B \(eneo\)"):
        hc.read_data(path)
    kenya = Sources(path).country("Kenya")
    assert all(any("(eneo)" in note for note in notes) for notes in (kenya.notes, kenya.labelled_notes))


def test_a_code_for_the_sex_is_not_guessed_at(read):
    assert read("year,sex,prevalence (%)\n2005,1,5\n2006,2,3\n", "measure") == [("",), ("",)]


def test_aidsinfo_names_its_files_by_topic_indicator_and_breakdown(read):
    name = "Treatment cascade_People living with HIV receiving ART (#)_Population_ Females 15+.csv"
    assert read("Country,2015,2016\nTogo,33 000,\n", LABELS, name) == [("on_art", "female", "15+", "all")]
    name = "Elimination of vertical transmission_Pregnant women who received ARV for PMTCT.csv"
    assert read("Country,2015,2016\nTogo,4000,\n", "measure", name) == [("pmtct_receiving",)]
    name = "Sex workers_Sex workers_ Size estimate.csv"
    text = "Country,Most recent data as of 2024,Most recent data as of 2024_Footnote\nTogo,29 000,Mapping\n"
    assert read(text, "measure group year value", name) == [("population", "sex_workers", 2024, 29_000)]


def test_naomis_layout(read):
    text = """area_level_label,area_id,area_name,sex,age_group,quarter_label,indicator,mean,median,lower,upper
District,MWI_4_1,Chitipa,female,Y015_049,September 2018,prevalence,0.045,0.044,0.038,0.053
"""
    rows = read(text, f"parent region year {LABELS} value upper", unit="proportion")
    assert rows == [("MWI", "Chitipa", 2018, "prevalence", "female", "15-49", "all", 0.045, 0.053)]


def test_the_uns_csv_counts_in_thousands(read):
    text = "Location,Time,AgeGrp,AgeGrpStart,PopMale\nKenya,2020,100+,100,0.123\n"
    assert read(text, f"{LABELS} unit", "WPP2024_Population.csv") == [
        ("population", "male", "100+", "all", "thousands")
    ]


def test_a_web_address_says_nothing(read):
    text = "Name,Link,Year,Value\nHIV prevalence 15-49 (%),https://example.org/women-%28-%29,2005,4\n"
    assert read(text.replace("Name", "Indicator").replace("Link", "GHO"), "indicator ages") == [("prevalence", "15-49")]


def test_words_that_only_resemble_bounds(read):
    rows = (
        "Indicator,Year,Value\nHIV prevalence (%),2005,4\nLow-birthweight babies (%),2005,11\nBirth interval,2005,35\n"
    )
    columns = "Year,HIV prevalence (%),Low birthweight (%),High school pupils\n2005,4,11,35\n"
    for text in (rows, columns):
        assert sorted(read(text, "value lower upper")) == [(4, None, None), (11, None, None), (35, None, None)]


def test_the_dhs_apis_layout(read):
    text = """ISO3,DataId,Indicator,Value,Precision,CountryName,SurveyYear,SurveyId,CharacteristicCategory,\
CharacteristicLabel,IsTotal,DenominatorWeighted,DenominatorUnweighted,CILow,CIHigh
SEN,1,HIV prevalence among general population,0.7,1,Senegal,2010,SN2010DHS,Total,Total 15-49,1,990,1000,0.5,0.9
SEN,2,HIV prevalence among women,0.9,1,Senegal,2010,SN2010DHS,Age (5-year groups),20-24,0,190,200,0.2,1.0
SEN,3,HIV prevalence among women,0.8,1,Senegal,2010,SN2010DHS,Region,..Kolda,0,90,100,0.1,1.0
SEN,4,HIV prevalence among women,0.6,1,Senegal,2010,SN2010DHS,Wealth quintile,Lowest,0,80,90,0.3,1.0
"""
    assert sorted(read(text, "value lower upper sample_size measure sex ages region unit")) == [
        (0.6, 0.3, 1.0, 90, "", "female", "", "", ""),
        (0.7, 0.5, 0.9, 1000, "prevalence", "all", "15-49", "", "%"),
        (0.8, 0.1, 1.0, 100, "prevalence", "female", "", "Kolda", "%"),
        (0.9, 0.2, 1.0, 200, "prevalence", "female", "20-24", "", "%"),
    ]


def test_an_unheaded_key_to_sort_by(read, workbook):
    rows = [["", "", "Prevalence (%)", "Low", "High", ""], [2000, "Togo", 3, 2, 4, 1], [2001, "Togo", 3.5, 2, 4, 5]]
    assert read(workbook({"a": rows}), "value lower upper") == [(3, 2, 4), (3.5, 2, 4)]


def test_the_uns_bands_of_age(workbook):
    bands = [f"{age}-{age + 4}" for age in range(0, 100, 5)] + ["100+"]
    title = "Total population (both sexes combined) by five-year age group, region and country (thousands)"
    rows = [[title], [], ["Index", "Region, subregion, country or area *", "Reference date (as of 1 July)", *bands]]
    path = workbook({"ESTIMATES": [*rows, [1, "Kenya", 2010, *[1000.25] * 20, 0.012]]})
    for options in ({}, {"indicator": "population"}):
        assert Sources(path, **options).country("Kenya").population_values == (7_001_750,)
        total = hc.read_data(path, **options).query("indicator == 'population' and ages == '15-49'")
        assert total[["year", "value", "unit"]].to_numpy().tolist() == [[2010, 7001.75, "thousands"]]


def test_the_indicator_settles_a_file(read):
    copies = "Country,Year,Count,Count_median,Count_min,Count_max\nTogo,2018,1.9[1.5-2.4],1.9,1.5,2.4\n"
    assert read(copies, "indicator value lower", indicator="prevalence") == [("prevalence", 1.9, 1.5)]
    vague = read(
        "Country,2015,2016\nTogo,33,37\n", "indicator ages", "receive_art_all_ages.csv", indicator="art_coverage"
    )
    assert vague == [("art_coverage", "all")] * 2
    assert read("year,women,men\n2005,900,700\n", "measure sex", indicator="on_art") == [
        ("on_art", "male"),
        ("on_art", "female"),
    ]
    with pytest.raises(hc.InputError, match="has no prevalence"):
        read("year,value\n2005,4\n", name="malaria_prevalence.csv", indicator="prevalence")


def test_a_standard_error_becomes_bounds(read):
    text = "year,survey,prevalence (%),se\n2005,DHS,10,1\n2010,DHS,1,1\n"
    assert read(text, "lower upper") == [(8.04, 11.96), (0, 2.96)]


def test_a_fault_in_one_stratum_loses_only_that_series(write):
    path = write("year,sex,prevalence (%)\n2005,both,6\n2005,F,650\n2005,M,4\n")
    with pytest.warns(hc.HivctlWarning, match="row 3, column C.*over 100%.*cannot be used"):
        assert hc.read_data(path).measure.tolist() == ["prevalence", "", "prevalence"]
    with pytest.raises(hc.InputError, match=r"row 2, column C.*over 100%"):
        Sources(write("year,sex,prevalence (%)\n2005,F,650\n")).country("Kenya")


def test_a_series_with_nothing_legible_is_not_lost_in_silence(write):
    with pytest.warns(hc.HivctlWarning, match="row 3, column C.*cannot read 'about 5'"):
        hc.read_data(write("year,sex,prevalence (%)\n2005,both,6\n2005,F,about 5\n"))


def test_bands_from_their_first_ages(read):
    text = "year,age_from,population\n2005,0.0,9\n2005,1.5e1,8\n2005,50,7\n2005,680,24\n"
    assert sorted(read(text, "value measure ages")) == [
        (7, "population", "50+"),
        (8, "population", "15-49"),
        (9, "population", "0-14"),
        (24, "", ""),
    ]


def test_a_percent_format_in_cells_that_give_no_position(read, workbook):
    path = workbook({"a": [["year", "prevalence"], [2005, 0.161], [2006, 0.002]]}, {"B2": "0.0%", "B3": "0.0%"})
    packed = io.BytesIO()
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(packed, "w") as changed:
        for name in original.namelist():
            content = original.read(name)
            changed.writestr(name, re.sub(rb' r="[A-Z]*\d+"', b"", content) if "worksheets/" in name else content)
    assert read(packed.getvalue(), "value unit", "book.xlsx") == [(16.1, "%"), (0.2, "%")]


@pytest.mark.parametrize(
    "years",
    [
        pd.to_datetime(["2005-07-01", "2006-07-01", "2007-07-01"]),
        np.array(["2005", "2006", "2007"], "datetime64[Y]").astype("datetime64[s]"),
        pd.period_range("2005", periods=3, freq="Y"),
        pd.array([2005, 2006, 2007], "Int64"),
    ],
)
@pytest.mark.parametrize(
    "values", [np.ma.masked_equal([6.0, 9999, 7], 9999), pd.array([6, None, 7], "Float64"), [6, np.ma.masked, 7]]
)
def test_frames_of_dates_and_masked_values(read, years, values):
    frame = pd.DataFrame({"year": years, "prevalence": values})
    edited = hc.read_data(pd.DataFrame({"year": [1991, 1992, 1993], "prevalence": 5})).assign(year=years, value=values)
    for table in (frame, frame.set_index("year"), edited):
        assert read(table) == [(2005, 6), (2007, 7)]


def test_frames_of_times_where_numbers_belong_are_refused(read):
    frame = pd.DataFrame({"year": [2005, 2006], "prevalence": [6, 7]})
    lengths = pd.to_timedelta([5, 6], unit="D")
    dates = pd.to_datetime(["2005-07-01", "2006-07-01"])
    rows = hc.read_data(frame)
    for table in (frame.assign(year=lengths), frame.assign(prevalence=lengths), rows.assign(year=lengths)):
        with pytest.raises(hc.InputError, match="length of time"):
            read(table)
    for table in (frame.assign(prevalence=dates), rows.assign(value=dates)):
        with pytest.raises(hc.InputError, match=r"date|cannot read"):
            read(table)


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("Pays,Régions\nCameroun,Est", [("", "Est", "CMR")]),
        ("Pays,Région\nTchad,Lac", [("", "Lac", "TCD")]),
        ("REGION\nEST\nNORD\nOUEST", [("", "EST", ""), ("", "NORD", ""), ("", "OUEST", "")]),
        ("State\nKano\nNiger\nNigeria", [("", "Kano", ""), ("", "Niger", ""), ("NGA", "", "")]),
        ("Departamento\nLoreto", [("", "Loreto", "")]),
        ("Region\nKenya\nUGA", [("KEN", "", ""), ("UGA", "", "")]),
        ("Region,District\nNorthern,Karonga\nNorthern,Rumphi", [("", "Karonga", ""), ("", "Rumphi", "")]),
        (
            "Country,Province,District\nMalawi,Northern,Karonga\nMalawi,Northern,Total\nMalawi,Southern,Zomba",
            [("", "Karonga", "MWI"), ("", "Northern", "MWI"), ("", "Zomba", "MWI")],
        ),
    ],
)
def test_a_row_is_for_the_smallest_place_that_it_names(read, text, places):
    heading, *rows = text.split("\n")
    table = "\n".join([f"{heading},year,prevalence (%)", *(f"{row},2018,{5 + k}" for k, row in enumerate(rows))])
    assert sorted(read(table, "iso3 region parent")) == places


def test_a_stratum_named_by_a_letter_is_not_everyone(read):
    assert read("year,stratum,prevalence (%)\n2020,A,5.1\n2021,B,4.0", "measure") == [("",), ("",)]


def test_french_names_of_measures_are_read(read):
    text = "année,Nouvelles infections à VIH,Décès liés au sida,Couverture TAR (%),Personnes vivant avec le VIH\n"
    found = dict(read(text + "2020,15000,14000,74,500000", "measure value"))
    assert found == {"new_infections": 15000, "aids_deaths": 14000, "art_coverage": 74, "plhiv": 500000}
