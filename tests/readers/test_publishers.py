"""Invented values in the layouts of Naomi, CDC, WHO, UNAIDS and the UN."""

import pytest

import hivctl as hc
from hivctl.readers import Sources


def usable(rows):
    return sorted(row for row in rows if row[0])


def test_naomis_output(read):
    indicators = {
        "population,Population": 500000.5,
        "prevalence,HIV prevalence": 0.08,
        "art_current_residents,ART number (residents)": 32000,
        "art_current,ART number (attending)": 33000,
        "untreated_plhiv_num,PLHIV not on ART": 8000,
        "aware_plhiv_prop,Proportion PLHIV aware": 0.9,
        "aware_plhiv_num,Number aware PLHIV": 36000,
        "incidence,HIV incidence": 0.002,
        "infections,New infections": 900,
        "anc_prevalence,ANC HIV prevalence": 0.07,
    }
    text = "area_level,area_id,area_name,sex,age_group,calendar_quarter,indicator,indicator_label,mean,se,median,mode\n"
    text += "".join(
        f"0,MWI,Malawi,both,Y015_049,CY2020Q3,{name},{v},{v / 20},{v},{v}\n" for name, v in indicators.items()
    )
    assert usable(read(text, "measure value unit")) == [
        ("incidence", 0.002, "proportion"),
        ("know_status", 0.9, "proportion"),
        ("new_infections", 900, "people"),
        ("on_art", 32000, "people"),
        ("population", 500000.5, "people"),
        ("prevalence", 0.08, "proportion"),
    ]


def test_naomis_surveys(read):
    text = """indicator,survey_id,survey_mid_calendar_quarter,area_id,area_name,res_type,sex,age_group,n_clusters,\
n_observations,n_eff_kish,estimate,std_error,ci_lower,ci_upper
prevalence,MWI2004DHS,CY2004Q4,MWI,Malawi - Demo,all,both,Y015_049,500,5000,3000.5,0.12,0.01,0.1,0.13
prevalence,MWI2004DHS,CY2004Q4,MWI,Malawi - Demo,urban,both,Y015_049,50,500,300.5,0.18,0.02,0.1,0.23
prevalence,MWI2004DHS,CY2004Q4,MWI_1_1,Lakeside,all,male,Y015_019,40,80,70.5,0,0,NA,NA
"""
    assert usable(read(text, "measure iso3 region year value upper sample_size survey")) == [
        ("prevalence", "", "Lakeside", 2004, 0, None, 70.5, True),
        ("prevalence", "MWI", "", 2004, 0.12, 0.13, 3000.5, True),
    ]


def test_naomis_art_by_quarter(read):
    text = """area_id,area_name,sex,age_group,year,calendar_quarter,art_current,art_new
MWI_2_1,Lakeside,both,Y000_014,2020,CY2020Q4,2000,100
MWI_2_1,Lakeside,both,Y015_999,2020,CY2020Q4,40000,900
MWI_2_1,Lakeside,both,Y015_999,2020,CY2020Q2,39000,950
"""
    expected = [("on_art", "0-14", 2020, 2000), ("on_art", "15+", 2020, 40000)]
    assert usable(read(text, "measure ages year value")) == expected
    options = {"value_column": "clients", "indicator": "on_art"}
    assert usable(read(text.replace("art_current", "clients"), "measure ages year value", **options)) == expected


def test_a_quarters_events_are_not_a_years(read):
    with pytest.raises(hc.InputError, match="by quarter"):
        read("year,quarter,new diagnoses\n2020,Q1,10\n2020,Q2,12\n")


@pytest.mark.parametrize(
    ("heading", "areas", "names"),
    [
        ("area_id,area_name", ["MWI.2.13.15,Zomba", "MWI.2.13,Zomba"], ["Zomba (MWI.2.13.15)", "Zomba"]),
        ("area_level,area_name", ["3,Zomba", "4,Zomba"], ["Zomba", "Zomba (4)"]),
        (
            "province,district",
            ["North,Central", "South,Central", "South,Hills", "South,Lakes"],
            ["Central (North)", "Central (South)", "Hills", "Lakes"],
        ),
    ],
)
def test_areas_of_one_name_are_told_apart(read, heading, areas, names):
    text = f"{heading},year,prevalence (%)\n" + "".join(f"{area},2016,{value}\n" for value, area in enumerate(areas))
    assert dict(read(text, "value region")) == dict(enumerate(names))


ATLAS = """Indicator,Year,Geography,FIPS,Race/Ethnicity,Transmission Category,Cases,Rate per 100000,Population
HIV prevalence,2020 (COVID-19 Pandemic),Georgia,13,{all},"50,100",600.5,"8,343,000"
AIDS prevalence,2020 (COVID-19 Pandemic),Georgia,13,{all},"28,000",335.6,"8,343,000"
Knowledge of Status,2019,Georgia,13,{all},"52,400",N/A,"62,000"
HIV diagnoses,2019,Georgia,13,All races/ethnicities,Injection drug use,77,Data not available,N/A
HIV diagnoses,2019,Georgia,13,White,All transmission categories,277,5.1,"4,945,000"
HIV diagnoses,2019,Alabama^,01,{all},Data suppressed,Data suppressed,"4,100,000"
""".format(all="All races/ethnicities,All transmission categories")


def test_cdcs_atlas(read, write):
    assert usable(read(ATLAS, "measure region parent group year value unit")) == [
        ("new_diagnoses", "Georgia", "USA", "pwid", 2019, 77, "people"),
        ("plhiv", "Georgia", "USA", "all", 2020, 50100, "people"),
        ("population", "Alabama", "USA", "all", 2019, 4100000, "people"),
        ("population", "Georgia", "USA", "all", 2020, 8343000, "people"),
        ("prevalence", "Georgia", "USA", "all", 2020, 600.5, "per 100000"),
    ]
    with pytest.raises(hc.InputError, match="ask for 'United States, Georgia'"):
        Sources(write(ATLAS)).country("Georgia")
    assert Sources(write(ATLAS)).country("United States, Georgia").parent == "USA"


def test_georgia_is_what_its_neighbours_are(read):
    for others, iso3 in ((("Texas", "Ohio"), ""), (("Armenia", "Puerto Rico"), "GEO")):
        text = "Location,Year,Prevalence (%)\n" + "".join(f"{name},2019,0.5\n" for name in ("Georgia", *others))
        assert read(text, "iso3", country="Georgia") == [(iso3,)]


def test_whos_testing_dashboard(read):
    text = """chart,indicator,value,value_lower,value_upper,sex,age,year
Prevalence and positivity,Adult prevalence (15+) (Percent) Male+Female,4.1,3.7,4.6,Male+Female,15-99,2023
Key Populations,HIV prevalence among sex workers,25,,,,,2023
PLHIV by diagnosis and treatment status,People living with HIV,900000,,,"males, females","15+, <15, unknown",2023
PLHIV by diagnosis and treatment status,People living with HIV who know their status,850000,,,,15+,2023
"""
    assert usable(read(text, "measure sex ages group value")) == [
        ("plhiv", "all", "all", "all", 900000),
        ("prevalence", "all", "", "sex_workers", 25),
        ("prevalence", "all", "15+", "all", 4.1),
    ]


def test_unaidss_bulk_file(read):
    text = """Indicator,Indicator_GId,Unit,Subgroup,Subgroup_Val_GId,Area,Area ID,Time Period,\
Data value,Data_Denominator
HIV positivity rate,HIV_POS_RATE,Percent,Total,TOTAL,Angola,AGO,2023,2.5,0
HIV positivity rate,HIV_POS_RATE,Percent,Males Adults (15+),MALE_ADULTS,Angola,AGO,2024,2.9,
Self-testing policy,HIVST,Yes/No,Total,TOTAL,Angola,AGO,2024,Yes,
Lay providers,LAY,Yes/No,Total,TOTAL,Angola,AGO,2024,No,
Parental consent,CONSENT,Text,Total,TOTAL,Angola,AGO,2024,Under 16,
"""
    assert usable(read(text, "measure sex ages value")) == [
        ("positivity", "all", "", 2.5),
        ("positivity", "male", "15+", 2.9),
    ]


def test_a_long_heading_that_mentions_countries_holds_figures(read):
    text = "Entity,Year,Country-reported HIV expenditure by funding source - Total\nKenya,2012,500000000\n"
    assert read(text, "measure value unit") == [("spending", 5e8, "dollars")]


@pytest.mark.parametrize(
    ("name", "ages", "total"),
    [
        (
            "WPP2024_POP_F02_1_POPULATION_5-YEAR_AGE_GROUPS_BOTH_SEXES",
            [f"{a}-{a + 4}" for a in range(0, 100, 5)],
            7_000,
        ),
        ("WPP2024_POP_F01_1_POPULATION_SINGLE_AGE_BOTH_SEXES (1)", list(range(100)), 35_000),
    ],
)
def test_the_uns_workbook_without_its_titles(workbook, name, ages, total):
    keys = ["Index", "Variant", "Region, subregion, country or area *", "SDMX code**", "Type", "Year"]
    path = workbook(
        {
            "Estimates": [
                [*keys, *ages, "100+"],
                [1, "Estimates", "Kenya", 404, "Country/Area", 2020, *[1000] * (len(ages) + 1)],
            ]
        }
    )
    path = path.rename(path.with_stem(name))
    for options in ({}, {"unit": "thousands"}):
        assert Sources(path, **options).country("Kenya").population(2020) == pytest.approx(1000 * total)


def test_reports_that_are_undated_or_for_part_of_a_country_are_warned_of(write):
    text = "iso3,year,indicator,group,value,unit,dated,extent\nPER,2024,population,msm,9000,people,no,part\n"
    with pytest.warns(hc.HivctlWarning, match="undated.*only a part of their place"):
        assert hc.read_data(write(text)).measure.tolist() == ["population"]
