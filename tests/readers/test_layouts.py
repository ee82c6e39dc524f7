"""One made-up table, in the layouts of many publishers and typists."""

import datetime
import io
import json
import zipfile

import pandas as pd
import pytest

import hivctl as hc

FULL = "country year indicator value lower upper unit"
BOUNDED = [("Kenya", 2001, "prevalence", 8.5, 7.5, 9.5, "%"), ("Kenya", 2002, "prevalence", 7.1, 6.1, 8.1, "%")]
PLAIN = [(*row[:4], None, None, "%") for row in BOUNDED]

BULK = """"Data Source","World Development Indicators",

"Last Updated Date","2024-02-21",

"Country Name","Country Code","Indicator Name","Indicator Code","2000","2001","2002",
"Aruba","ABW","Prevalence of HIV, total (% of population ages 15-49)","SH.DYN.AIDS.ZS","","","",
"Kenya","KEN","Prevalence of HIV, total (% of population ages 15-49)","SH.DYN.AIDS.ZS","","8.5","7.1",
"World","WLD","Prevalence of HIV, total (% of population ages 15-49)","SH.DYN.AIDS.ZS","","0.6","0.7",
"""
WITHOUT_BOUNDS = {
    "World Bank bulk": BULK,
    "DataBank": """Series Name,Series Code,Country Name,Country Code,2000 [YR2000],2001 [YR2001],2002 [YR2002]
"Prevalence of HIV, total (% of population ages 15-49)",SH.DYN.AIDS.ZS,Kenya,KEN,..,8.5,7.1
"Prevalence of HIV, female (% ages 15-24)",SH.HIV.1524.FE.ZS,Kenya,KEN,..,4,3
,,,,,,
Data from database: World Development Indicators,,,,,,
Last Updated: 12/22/2022,,,,,,
""",
    "DataBank by time": """Time,Time Code,Country Name,Country Code,"Prevalence of HIV, total \
(% of population ages 15-49) [SH.DYN.AIDS.ZS]",GDP (current US$) [NY.GDP.MKTP.CD]
2001,YR2001,Kenya,KEN,8.5,100
2002,YR2002,Kenya,KEN,7.1,200
Last Updated: 12/22/2022,,,,,
""",
    "codes only": "iso2c,country,year,SH.DYN.AIDS.ZS\nKE,Kenya,2001,8.5\nKE,Kenya,2002,7.1\n",
    "Our World in Data": """Entity,Code,Year,HIV prevalence - Sex: total - Age: 15-49 - Central estimate
Kenya,KEN,2001,8.5
Kenya,KEN,2002,7.1
"Kenya, Coast",,2001,5
World,OWID_WRL,2001,0.6
""",
    "countries across": "HIV prevalence (%)\nYear,Uganda,Kenya\n2001,5,8.5\n2002,4,7.1\n",
    "countries in headings": "Year,Uganda prevalence,Kenya prevalence\n2001,5,8.5\n2002,4,7.1\n",
    "transposed": "Year,2001,2002\nPrevalence (%),8.5,7.1\nPopulation,100,200\n",
    "years in headings": "country,prevalence_2001,prevalence_2002\nKenya,8.5,7.1\n",
    "row numbers": ",country,year,prevalence\n0,Kenya,2001,8.5\n1,Kenya,2002,7.1\n",
    "R's row names": '"","iso3","year","prev"\n"1","KEN",2001,8.5\n"2","KEN",2002,7.1\n',
    "unit row": "Year,Prevalence\n,%\n2001,8.5\n2002,7.1\n",
    "titles and totals": "Report of 2024\nSource:,Ministry\n\nYear,Prevalence\n"
    "2001,8.5\n2002,7.1\nMean,7.8\n* Provisional\n",
    "merged country": "Country,Year,Prevalence\nUganda,2001,5\n,2002,4\nKenya,2001,8.5\n,2002,7.1\n",
    "country sections": "Year,Prevalence\nUganda,\n2001,5\nKenya,\n2001,8.5\n2002,7.1\n",
    "sex sections": "Year,Prevalence\nWomen,\n2001,11\nBoth sexes,\n2001,8.5\n2002,7.1\n",
    "sex column": "year,sex,age,prevalence\n2001,F,15-49,11\n2001,T,15-24,3\n2001,T,15-49,8.5\n2002,T,15-49,7.1\n",
    "stacked": "Incidence per 1000\nYear,Value\n2000,3\n2001,2\n\nPrevalence (%)\nYear,Value\n2001,8.5\n2002,7.1\n",
    "stacked wide": "ART coverage (%)\nCountry,2010,2011\nKenya,30,40\nPrevalence\nCountry,2001,2002\nKenya,8.5,7.1\n",
    "stacked countries": "Uganda\nYear,Prevalence\n2001,5\nKenya\nYear,Prevalence\n2001,8.5\n2002,7.1\n",
    "side by side": "Year,ART coverage (%),,Year,Prevalence\n2010,30,,2001,8.5\n2011,40,,2002,7.1\n2012,50,,,\n",
    "repeated header": "Year,Prevalence\n2001,8.5\nYear,Prevalence\n2002,7.1\n2002,7.1\n",
    "region column": "Region,Country,Year,Prevalence\nEastern Africa,Kenya,2001,8.5\nEastern Africa,Kenya,2002,7.1\n",
    "county column": "Country,County,Year,Prevalence\nKenya,Siaya,2001,25\nKenya,National,2001,8.5\nKenya,,2002,7.1\n",
    "French": "sep=;\nPays;Année;Prévalence du VIH (%)\nOuganda;2001;5,0\nKenya;2001;8,5\nKenya;2002;7,1\n",
    "notes": 'Year,Prevalence,Notes\n2001,8.5,"women were\nunder-sampled"\n2002,7.1,\n',
    "remarks between rows": "Year,Prevalence\n2001,8.5\n# checked\n* Excludes pregnant women\n2002 (projected),7.1\n",
    "markup": "Country,Year,Prevalence\n<b>Kenya</b>&nbsp;,2001,8.5<sup>1</sup>\nKenya,2002,7.1\n",
    "spaces": "Year  Prevalence\n2001  8.5\n2002  7.1\n",
    "tags": "GHO (DISPLAY),YEAR (DISPLAY),STARTYEAR,Value\n#indicator+name,#date+year,#date+start,#indicator+value\n"
    "HIV prevalence (%),2001,2001,8.5\nHIV prevalence (%),2002,2002,7.1\n",
    "JSON": json.dumps([{"year": 2001, "prevalence": 8.5}, {"year": 2002, "prevalence": 7.1}]),
}
WITH_BOUNDS = {
    "tidy": """iso3,country,year,indicator,value,lower,upper
KEN,Kenya,2001,prevalence_15_49,8.5,7.5,9.5
KEN,Kenya,2002,prevalence_15_49,7.1,6.1,8.1
KEN,Kenya,2002,on_art_15plus,1200,,
""",
    "WHO table": """"","Prevalence of HIV among adults aged 15 to 49 (%)",\
"Prevalence of HIV among adults aged 15 to 49 (%)"
"Country"," 2002"," 2001"
"Albania","No data","No data"
"Algeria","&lt;0.1 [&lt;0.1\u2013&lt;0.1]","&lt;0.1 [&lt;0.1\u20130.1]"
"Kenya","7.1 [6.1\u20138.1]","8.5 [7.5\u20139.5]"
""",
    "WHO facts": """IndicatorCode,Indicator,ValueType,ParentLocation,Location type,SpatialDimValueCode,Location,\
Period type,Period,IsLatestYear,Dim1,FactValueNumericPrefix,FactValueNumeric,FactValueNumericLow,\
FactValueNumericHigh,Value,Language,DateModified
X_1,Prevalence of HIV among adults aged 15 to 49 (%),text,Africa,Country,KEN,Kenya,Year,2001,false,,,8.52,7.5,9.5,\
8.5 [7.5 - 9.5],EN,2024-07-22T22:00:00.000Z
X_1,Prevalence of HIV among adults aged 15 to 49 (%),text,Africa,Country,KEN,Kenya,Year,2002,true,,,7.1,6.1,8.1,\
7.1 [6.1 - 8.1],EN,2024-07-22T22:00:00.000Z
""",
    "WHO dimensions": """IND_ID,DIM_TIME,DIM_TIME_TYPE,DIM_GEO_CODE_M49,IND_NAME,GEO_NAME_SHORT,DIM_SEX,PERCENT_POP_N,\
PERCENT_POP_NL,PERCENT_POP_NU
A1,2001,YEAR,404,HIV prevalence,Kenya,TOTAL,8.5,7.5,9.5
A1,2001,YEAR,404,HIV prevalence,Kenya,FEMALE,11,10,12
A1,2002,YEAR,404,HIV prevalence,Kenya,TOTAL,7.1,6.1,8.1
""",
    "UNAIDS long": """Indicator,Unit,Subgroup,Area,Area ID,Time Period,Source,Data value,Formatted,Footnote
HIV Prevalence,Percent,Adults (15-49) lower estimate,Kenya,KEN,2001,UNAIDS_Estimates_,7.5,7.5,
HIV Prevalence,Percent,Adults (15-49) lower estimate,Kenya,KEN,2002,UNAIDS_Estimates_,6.1,6.1,
HIV Prevalence,Percent,Females Adults (15-49) estimate,Kenya,KEN,2001,UNAIDS_Estimates_,11,11,
HIV Prevalence,Percent,Females Adults (15-49) upper estimate,Kenya,KEN,2001,UNAIDS_Estimates_,12,12,
HIV Prevalence,Percent,Adults (15-49) estimate,Kenya,KEN,2001,UNAIDS_Estimates_,8.5,8.5,
HIV Prevalence,Percent,Adults (15-49) estimate,Kenya,KEN,2002,UNAIDS_Estimates_,7.1,7.1,
HIV Prevalence,Percent,Adults (15-49) upper estimate,Kenya,KEN,2001,UNAIDS_Estimates_,9.5,9.5,
HIV Prevalence,Percent,Adults (15-49) upper estimate,Kenya,KEN,2002,UNAIDS_Estimates_,8.1,8.1,
""",
    "SDMX": """REF_AREA:Geographic area,INDICATOR:Indicator,SEX:Sex,AGE:Current age,TIME_PERIOD:Time period,\
OBS_VALUE:Observation Value,UNIT_MEASURE:Unit of measure,LOWER_BOUND:Lower Bound,UPPER_BOUND:Upper Bound
KEN: Kenya,HVA_PREV: HIV prevalence,_T: Total,Y15T49: 15 to 49 years old,2001,8.5,PCNT: %,7.5,9.5
KEN: Kenya,HVA_PREV: HIV prevalence,F: Female,Y15T49: 15 to 49 years old,2001,11,PCNT: %,10,12
KEN: Kenya,HVA_PREV: HIV prevalence,_T: Total,Y15T49: 15 to 49 years old,2002,7.1,PCNT: %,6.1,8.1
""",
    "Our World in Data with bounds": """Entity,Year,HIV prevalence - Age: 15-49 - Upper estimate,\
HIV prevalence - Age: 15-49 - Central estimate,HIV prevalence - Age: 15-49 - Lower estimate
Kenya,2001,9.5,8.5,7.5
Kenya,2002,8.1,7.1,6.1
""",
    "DHS": """Country,Survey,HIV prevalence among general population,\
HIV prevalence among general population - CI lower bound (-2SE),\
HIV prevalence among general population - CI upper bound (+2SE),HIV prevalence among women
Kenya,2001 DHS,8.5,7.5,9.5,11
Kenya,2002-03 DHS,7.1,6.1,8.1,10
""",
    "grouped headings": """HIV estimates with uncertainty bounds
1990-2024
,,,Young women (15-24) prevalence (%),,,Adults (15-49) prevalence (%),,
,,,Estimate,Low,High,Estimate,Low,High
2001,03M49WLD,Global,0.3,0.2,0.4,0.6,0.5,0.7
2001,KEN,Kenya,4,3,5,8.5,7.5,9.5
2002,KEN,Kenya,...,...,...,7.1,6.1,8.1
""",
    "merged years": "Prevalence (%)\nCountry,2001,,,2002,,\n,Low,Estimate,High,Low,Estimate,High\n"
    "Kenya,7.5,8.5,9.5,6.1,7.1,8.1\n",
    "bounds under the year row": "Year,Prevalence (%),,,Population\n,Value,Lower,Upper,\n"
    "2001,8.5,7.5,9.5,9\n2002,7.1,6.1,8.1,9\n",
    "bounds in rows": "Year,2001,2002\nPrevalence (%),8.5,7.1\nLower,7.5,6.1\nUpper,9.5,8.1\nPopulation,100,200\n",
    "interval column": "Year,Prevalence,95% CI\n2001,8.5,7.5\u20139.5\n2002,7.1,(6.1-8.1)\n",
    "short names": "year,prev,prev_lo,prev_hi,prev_se\n2001,8.5,7.5,9.5,0.5\n2002,7.1,6.1,8.1,0.5\n",
    "quantiles": "year,prevalence,2.5%,97.5%\n2001,8.5,7.5,9.5\n2002,7.1,6.1,8.1\n",
    "confidence limits": "Year,HIV prevalence,Lower 95% CI,Upper 95% CI\n2001,8.5,7.5,9.5\n2002,7.1,6.1,8.1\n",
}


@pytest.mark.parametrize("layout", WITHOUT_BOUNDS)
def test_layouts_without_bounds(read, layout):
    assert read(WITHOUT_BOUNDS[layout], FULL, country="Kenya", indicator="prevalence") == PLAIN


@pytest.mark.parametrize("layout", WITH_BOUNDS)
@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_layouts_with_bounds(read, layout, case):
    assert read(case(WITH_BOUNDS[layout]), FULL, country="Kenya", indicator="prevalence") == BOUNDED


def test_aidsinfo_takes_its_meaning_from_its_name(write, read):
    text = (
        "Country,1990,1990_lower, 1990_upper, 1990_Footnote, 1991,1991_lower, 1991_upper, 1991_Footnote,\n"
        'India,... ,... , ...,"Not available.",... ,... , ...,"Not available.",\n'
        "Kenya,150 000 ,90 000 , 1.1 m,,<500 ,<100 , 1000,,\n"
    )
    name = "New HIV infections_New HIV infections - All ages_Population_ All ages.csv"
    expected = [("new_infections", 150e3, 90e3, 1.1e6, ""), ("new_infections", 500, 100, 1000, "<")]
    assert read(text, "indicator value lower upper censored", name) == expected
    assert read(text, "indicator value lower upper censored", indicator="new_infections") == expected
    with pytest.warns(hc.HivctlWarning) as caught:
        hc.read_data(write(text, name))
    assert "its name is taken to mean new_infections" in str(caught[0].message)
    with pytest.raises(hc.InputError, match="--indicator"):
        read(text)


def test_global_burden_of_disease(read):
    head = "measure_name,location_name,sex_name,age_name,cause_name,metric_name,year,val,upper,lower\n"
    rows = [
        ("HIV/AIDS", "Number", 900000),
        ("HIV/AIDS", "Percent", 0.04),
        ("HIV/AIDS", "Rate", 4000),
        ("Gout", "Rate", 9),
    ]
    text = head + "".join(f"Prevalence,Kenya,Both,15-49 years,{c},{m},2001,{v},{v * 2},{v / 2}\n" for c, m, v in rows)
    found = read(text, "indicator value unit")
    assert found[:2] == [("prevalence", 4000, "per 100000"), ("plhiv", 900000, "people")]
    assert not {row[0] for row in found[2:]} & {"prevalence", "plhiv"}


def test_counts_that_look_like_years(read):
    text = ",,AIDS deaths,,\n,,Estimate,Low,High\n2001,Benin,2000,1900,2100\n2002,Benin,2010,1950,2090\n"
    assert read(text, "year value lower") == [(2001, 2000, 1900), (2002, 2010, 1950)]
    assert read("AIDS deaths\nCountry,2001,2002\nBenin,2000,1900\n") == [(2001, 2000), (2002, 1900)]


def test_one_year_and_one_row(read):
    assert read(",Number of deaths due to HIV/AIDS\nCountry, 2018\nKenya,25 000\nMali,6500\n")[0] == (2018, 25000)
    assert read("year,prevalence\n2005,6.5") == [(2005, 6.5)]


def test_no_header(read):
    assert read("2001,8.5\n2002,7.1\n", indicator="prevalence") == [(2001, 8.5), (2002, 7.1)]


def test_columns_named_by_options(read):
    text = "Mwaka,Nchi,Kiwango,Idadi\n2001,Kisumu,8.5,3\n2002,Kisumu,7.1,4\n2002,Siaya,20,4\n"
    options = {"year_column": "mwaka", "country_column": "Nchi", "value_column": "C", "indicator": "prevalence"}
    assert read(text, country="kisumu", **options) == [(2001, 8.5), (2002, 7.1)]
    with pytest.raises(hc.InputError, match="--value-column"):
        read(text, indicator="prevalence")
    with pytest.raises(hc.InputError, match="Did you mean 'Kiwango'"):
        read(text, value_column="Kiwang")


def test_sample_sizes_mark_surveys(read):
    text = 'year,prevalence,n\n2003,6.7,"6,001"\n2008-09,6.3,7000\n2010,5.5,\n'
    assert sorted(read(text, "year sample_size survey")) == [
        (2003, 6001, True),
        (2008, 7000, True),
        (2010, None, False),
    ]


def test_the_world_banks_zip(read):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Metadata_Country_API.csv", "Country Code,Region,SpecialNotes\nKEN,Africa,Base year 2016\n")
        archive.writestr("API_SH.DYN.AIDS.ZS.csv", "\ufeff" + BULK)
        archive.writestr("__MACOSX/._API.csv", b"\0\5\x16")
    assert read(packed.getvalue(), FULL, "download.zip", country="KEN") == PLAIN


def test_a_workbook_with_several_sheets(workbook, read):
    head = ["Year", "Prevalence (%)"]
    dated = [[datetime.date(2001, 7, 1), 8.5], [datetime.datetime(2002, 12, 31), 7.1]]
    path = workbook({"Read me": [["Figures for 2001"]], "Uganda": [head, [2001, 5]], "Kenya": [[], head, *dated]})
    assert read(path, FULL, country="Kenya") == PLAIN
    path = workbook({"Women": [head, [2001, 11]], "Adults": [head, *dated], "Again": [head, *dated]})
    assert read(path, FULL, country="Kenya", indicator="prevalence") == PLAIN


@pytest.mark.parametrize(("code", "stored"), [("0%", 0.085), ("0.0%", 0.085), ('0.0"%"', 8.5), ("0.000", 8.5)])
def test_a_cell_formatted_as_a_percentage_is_read_as_shown(workbook, read, code, stored):
    path = workbook({"Data": [["Year", "Prevalence (%)"], [2001, stored]]}, {"B2": code})
    assert read(path, "value unit") == [(8.5, "%")]


def test_a_stored_number_is_never_in_doubt(workbook, read):
    assert read(workbook({"Data": [["Year", "Population (millions)"], [2001, 14.411]]})) == [(2001, 14.411)]


def test_a_data_frame(read):
    frame = pd.DataFrame({"prevalence": [8.5, None, 7.1]}, index=pd.Index([2001, 2003, 2002], name="year"))
    assert read(frame, FULL, country="Kenya") == PLAIN


@pytest.mark.parametrize(
    "save", [lambda table: table.to_csv(index=False), lambda table: table.to_json(orient="records")]
)
def test_its_own_output_reads_back(write, read, save):
    table = hc.read_data(write(WITH_BOUNDS["WHO table"], "who.csv"))
    columns = f"{FULL} censored lower_censored upper_censored ages survey"
    assert read(save(table), columns) == read(table, columns)
