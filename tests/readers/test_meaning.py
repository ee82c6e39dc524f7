import pytest

import hivctl as hc
from hivctl.readers import HEADLINES
from hivctl.readers._places import find_place, place_of

KNOWN = {
    "Prevalence of HIV, total (% of population ages 15-49)": ("prevalence", "%", "15-49"),
    "Prevalence - HIV/AIDS - Sex: Both - Age: 15-49 years (Percent)": ("prevalence", "%", "15-49"),
    "Share of the population infected with HIV (%)": ("prevalence", "%", ""),
    "Adult HIV prevalence, men and women aged 15\u201364 (per cent)": ("prevalence", "%", "15-64"),
    "HIVPrevalencePct": ("prevalence", "%", ""),
    "prevalence (proportion)": ("prevalence", "proportion", ""),
    "Prevalence per 100,000": ("prevalence", "per 100000", ""),
    "Prevalence per 1,000 adults": ("prevalence", "per 1000", ""),
    "Incidence of HIV, ages 15-49 (per 1,000 uninfected population ages 15-49)": ("incidence", "per 1000", "15-49"),
    "Incidence of HIV, all (per 1,000 uninfected population)": ("incidence", "per 1000", "all"),
    "Number of new HIV infections per 1 000 uninfected population": ("incidence", "per 1000", ""),
    "Incidence per 100 person-years": ("incidence", "per 100", ""),
    "incidence_per_1000": ("incidence", "per 1000", ""),
    "Incidence (‰)": ("incidence", "per 1000", ""),
    "Incidence per person-year": ("incidence", "proportion", ""),
    "Antiretroviral therapy coverage (% of people living with HIV)": ("art_coverage", "%", ""),
    "Estimated antiretroviral therapy coverage among people living with HIV (%)": ("art_coverage", "%", ""),
    "Among people living with HIV, the percent on ART - All ages": ("art_coverage", "%", "all"),
    "On treatment (%)": ("art_coverage", "%", ""),
    "Percent of people living with HIV who know their status": ("know_status", "%", ""),
    "Among people living with HIV, the percent who know their status (First 90 of 90-90-90 target)": (
        "know_status", "%", ""),
    "Estimated number of people (all ages) living with HIV": ("plhiv", "people", "all"),
    "Adults (ages 15+) and children (ages 0-14) newly infected with HIV": ("new_infections", "people", "all"),
    "Adults (ages 15-49) newly infected with HIV": ("new_infections", "people", "15-49"),
    "Incidence - HIV/AIDS - Sex: Both - Age: All Ages (Number)": ("new_infections", "people", "all"),
    "Number of people dying from HIV-related causes": ("aids_deaths", "people", ""),
    "AIDS deaths, 15 and over (thousands)": ("aids_deaths", "thousands", "15+"),
    "Population aged 15-49 ('000)": ("population", "thousands", "15-49"),
    "pop1549 (millions)": ("population", "millions", "15-49"),
}  # fmt: skip
LOOK_ALIKES = [
    "Women's share of population ages 15+ living with HIV (%)",
    "Prevalence of HIV, female (% ages 15-24)",
    "HIV prevalence, ages 15-24 (%)",
    "prevalence_15_24",
    "HIV prevalence 50+ (%)",
    "HIV prevalence among young people (%)",
    "HIV prevalence among sex workers (%)",
    "HIV prevalence among truck drivers (%)",
    "HIV prevalence in men who have sex with men (%)",
    "HIV prevalence, urban (%)",
    "HIV prevalence in incident TB cases (%)",
    "HIV prevalence among general population - number",
    "Prevalence of undernourishment (% of population)",
    "Prevalence of drug-resistant HIV (%)",
    "Incidence of malaria (per 1,000 population at risk)",
    "Incidence:prevalence ratio",
    "Percent change in new HIV infections",
    "Antiretroviral therapy coverage for PMTCT (% of pregnant women living with HIV)",
    "ART coverage among children (%)",
    "Reported number of people receiving antiretroviral therapy",
    "Among people who know their HIV status, the percent on ART",
    "Among people on ART, the percent with suppressed viral load",
    "People on ART who were tested for viral load (%)",
    "Number of people living with HIV who know their status",
    "People living with HIV who report stigma (%)",
    "Deaths averted due to ART",
    "AIDS mortality per 1000 population",
    "Total deaths",
    "Children (0-14) living with HIV",
    "Population growth (annual %)",
    "Population ages 15-64 (% of total population)",
    "Population density",
    "SH.DYN.AIDS.FE.ZS",
]


@pytest.mark.parametrize("heading", KNOWN)
def test_known_headings(read, heading):
    assert read(f'Year,"{heading}"\n2005,0.4\n', "indicator unit ages") == [KNOWN[heading]]


@pytest.mark.parametrize("heading", LOOK_ALIKES)
@pytest.mark.parametrize("layout", ['Year,"{}"\n2005,4\n', 'Series,2005,2006\n"{}",4,\n'])
def test_look_alikes(read, heading, layout):
    [(indicator,)] = read(layout.format(heading), "indicator", "prevalence.csv")
    assert indicator not in HEADLINES


@pytest.mark.parametrize(
    "text",
    [
        "HIV prevalence among young women\nYear,Prevalence (%)\n2005,4\n",
        "Tuberculosis in Kenya\nYear,Prevalence (%)\n2005,4\n",
        "HIV prevalence, ages 15-24\nCountry,2005,2006\nKenya,4,\n",
        "Year,Ages,Prevalence\n2005,15-24,4\n",
        "Year,Age,Prevalence\n2005,<5 years,4\n",
        "Year,Sex,Prevalence\n2005,M,4\n",
        "Year,Population,Prevalence\n2005,Fishermen,4\n",
        "Year,Dim1,Prevalence\n2005,Female,4\n",
        "Year,Kundi,Prevalence\n2005,Pregnant women,4\n",
    ],
)
def test_a_subgroup_named_elsewhere(read, text):
    assert read(text, "indicator")[0][0] not in HEADLINES
    with pytest.raises(hc.InputError, match="has no prevalence"):
        read(text, indicator="prevalence")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Year,AIDS incidence per 100000\n2010,3\n", "table.csv"),
        ("Year,HIV stage 3 (AIDS) prevalence per 100000\n2010,3\n", "table.csv"),
        ("Taxa de incidência de AIDS (por 100.000 habitantes)\nPaís,2010,2011\nBrasil,3,\n", "table.csv"),
        ("AIDS cases by year\nYear,Incidence per 100000\n2010,3\n", "table.csv"),
        ("Year,Disease,Incidence per 100000\n2010,AIDS,3\n", "table.csv"),
        ("Year,Incidence per 100000\n2010,3\n", "incidencia de sida.csv"),
    ],
)
def test_a_rate_of_aids_is_not_one_of_hiv(read, text, name):
    assert read(text, "measure", name) == [("",)]
    with pytest.raises(hc.InputError, match="has no incidence"):
        read(text, name=name, indicator="incidence")


@pytest.mark.parametrize(
    "top", ["Year,HIV/AIDS prevalence", "Year,Prévalence du VIH/sida", "AIDS Indicator Survey\nYear,Prevalence"]
)
def test_the_word_aids_need_not_mean_the_stage(read, top):
    assert read(f"{top}\n2010,3\n", "measure") == [("prevalence",)]


@pytest.mark.parametrize(
    ("heading", "indicator"),
    [
        ("Share (% of people living with HIV)", "know_status"),
        ("Rate per 1000 uninfected population", "incidence"),
        ("Viral suppression (%)", "suppression"),
        ("Deaths (number)", "aids_deaths"),
    ],
)
def test_the_option_settles_one_column_of_values(read, heading, indicator):
    assert read(f"Entity,Year,{heading}\nTogo,2012,40\n", "measure value", indicator=indicator) == [(indicator, 40)]


@pytest.mark.parametrize("year", ["2020 (COVID-19 Pandemic)", "2020 (preliminary data)"])
def test_a_year_with_a_remark(read, year):
    for text in (f"Year,Prevalence\n2019,2\n{year},3\n", f"Prevalence\nCountry,2019,{year}\nTogo,2,3\n"):
        assert read(text, "measure year value") == [("prevalence", 2019, 2), ("prevalence", 2020, 3)]


def test_a_credit_does_not_narrow_the_figures(read):
    assert read("Source: Women's Health Institute\nYear,Prevalence\n2005,4\n", "indicator") == [("prevalence",)]


def test_numbers_in_a_files_name_are_ages_only_if_they_look_it(read):
    assert read("Year,Prevalence\n2005,4\n", "indicator ages", "prevalence_3_12.csv") == [("prevalence", "")]
    assert read("Year,Prevalence\n2005,4\n", "indicator", "prevalence_15_24.csv")[0][0] not in HEADLINES


def test_other_ages_and_strange_words_are_warned_of(write):
    with pytest.warns(hc.HivctlWarning, match="ages 15-64"):
        hc.read_data(write("Year,Prevalence 15-64\n2005,4\n"))
    with pytest.warns(hc.HivctlWarning, match="is read as prevalence"):
        hc.read_data(write("Year,HIV prevalence (lakeside)\n2005,4\n"))


def test_an_ambiguous_unit_is_never_guessed(read):
    with pytest.raises(hc.InputError, match=r"row 2, column B.*0\.4 is ambiguous.*--unit percent"):
        read("year,prevalence\n2005,0.4\n")
    assert read("year,prevalence\n2005,0.4\n", "unit", unit="percent") == [("%",)]
    assert read("year,prevalence\n2005,0.4\n", "unit", unit="proportion") == [("proportion",)]
    assert read("year,prevalence\n2005,0.4%\n", "unit") == [("%",)]
    assert read("Figures in per cent\nyear,prevalence\n2005,0.4\n", "unit") == [("%",)]
    assert read("year,prevalence\n2005,0.4\n2006,1.2\n", "unit") == [("%",), ("%",)]
    with pytest.raises(hc.InputError, match="--unit thousands"):
        read("year,population\n2005,17487.315\n")


def test_units_by_indicator(read):
    both = [("%",), ("per 1000",)]
    assert read("year,prevalence,incidence\n2005,6.5,3.8\n", "unit", unit="per 1,000") == both
    text = "year,prevalence,incidence\n2005,0.4,0.3\n"
    assert read(text, "unit", unit="prevalence=%,incidence=per-1000") == both
    assert read(text, "unit", unit={"prevalence": "percent", "incidence": "per 1000"}) == both
    with pytest.raises(hc.InputError, match="--unit prevalence=percent"):
        read(text, unit="percent")
    with pytest.raises(hc.InputError, match="Did you mean 'percent'"):
        read(text, unit="percnt")


def test_a_stated_unit_is_not_overruled_in_silence(write):
    with pytest.warns(hc.HivctlWarning, match="'proportion' is not applied"):
        assert hc.read_data(write("year,prevalence (%)\n2005,0.4\n"), unit="proportion").unit[0] == "%"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("year;prevalence\n2005;6,525\n", [6.525]),
        ("year;prevalence;PLHIV\n2005;6,5;170.123\n", [6.5, 170123]),
        ("year;prevalence;PLHIV\n2005;6,5;170,000\n", [6.5, 170000]),
        ('year,PLHIV\n2005,"170,123"\n', [170123]),
        ("year,AIDS deaths\n2005,170.123\n2006,1170.5\n", [170.123, 1170.5]),
        ("year,population (millions)\n2005,17.487\n", [17.487]),
        ("year,PLHIV (thousands)\n2005,1.4 m\n", [1400]),
    ],
)
def test_a_mark_before_three_digits(read, text, values):
    assert [value for _, value in read(text)] == values


def test_a_mark_that_nothing_settles(read):
    with pytest.raises(hc.InputError, match=r"170\.123 can be read in two ways.*--decimal"):
        read("year;PLHIV\n2005;170.123\n")
    assert read("year;PLHIV\n2005;170.123\n", decimal=",") == [(2005, 170123)]


@pytest.mark.parametrize(
    ("iso3", "names"),
    {
        "CIV": "Côte d'Ivoire|Cote dIvoire|COTE D\u2019IVOIRE|Ivory Coast|cote-d-ivoire|civ",
        "SWZ": "Eswatini|Swaziland|eSwatini*",
        "COD": "DR Congo|DRC|Congo, Dem. Rep.|Democratic Republic of Congo|Congo (Kinshasa)|D.R. Congo|"
        "République démocratique du Congo",
        "COG": "Congo|Congo, Rep.|Republic of the Congo|Congo-Brazzaville",
        "TZA": "Tanzania|United Republic of Tanzania|Tanzania, United Republic of|Tanzanie|TZ",
        "NER": "Niger",
        "NGA": "Nigeria|NIGERIA [1]",
        "GIN": "Guinea",
        "GNB": "Guinea Bissau",
        "GNQ": "Equatorial Guinea",
        "SDN": "Sudan",
        "SSD": "South Sudan",
        "KOR": "Korea, Rep.|Republic of Korea",
        "PRK": "Korea, Dem. People's Rep.",
        "LAO": "Lao PDR|Lao People Democratic Republic",
        "GMB": "Gambia, The",
        "ZAF": "South\u00a0Africa|south_africa|SouthAfrica|Afrique du Sud",
        "": "Africa|Southern Africa|World|Kenya, Coast|Nigera|Korea|",
    }.items(),
)
def test_country_names(iso3, names):
    assert {find_place(name).iso3 for name in names.split("|")} == {iso3}


def test_a_code_settles_only_a_near_miss():
    assert place_of("C?te d'Ivoire", "CIV").iso3 == "CIV"
    assert place_of("Congo", "COD").iso3 == "COD"
    assert place_of("Nairobi", "KEN").iso3 == place_of("South Africa, North", "ZAF").iso3 == ""
