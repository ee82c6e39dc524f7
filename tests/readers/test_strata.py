"""What a place's data hold for a model with strata: labelled series, a demography, and regions."""

import json
from pathlib import Path

import pytest

import hivctl as hc
from hivctl.readers import CountryData, Sources, un_demography

BY_SEX = """iso3,year,indicator,sex,age,value,lower,upper
KEN,2020,on_art,female,15+,700000,,
KEN,2020,suppressed_on_art,male,15+,>98,,
KEN,2020,prevalence,female,15-24,2.5,2,3
KEN,2020,prevalence,male,15-24,0.9,0.7,1
"""
SURVEYS = """iso3,area,survey,year,sex,age,prevalence,se,n_eff
NGA,Niger,NAIIS,2018,female,15-49,10,2,
NGA,Niger,NAIIS,2018,both,15-49,8,,400.5
NGA,Kano State,NAIIS,2018,both,15-49,0.5,,900
GHA,Volta,DHS,2014,both,15-49,2.1,,900
"""


def bands(place, years=(2010, 2020)):
    rows = [f"{place},{year},{age},1000,1100" for year in years for age in range(0, 85, 5)]
    return "\n".join(rows) + "\n"


def values(place, measure, sex="all", ages=None, group="all", column="value"):
    rows = place.labelled.query("measure == @measure and sex == @sex and group == @group")
    rows = rows if ages is None else rows[rows.ages == ages]
    return dict(zip(rows.year, rows[column], strict=True))


def test_the_built_in_series():
    kenya = Sources().country("Kenya")
    assert values(kenya, "plhiv", ages="50+")[2024] == 370_000
    assert values(kenya, "plhiv", ages="15+", column="resolution")[2024] == 100_000
    assert values(kenya, "prevalence", "female", "15-24")[2024] == 0.014
    assert values(kenya, "prevalence", group="sex_workers") == {2024: 0.275}
    assert values(kenya, "spending")[2024] == 908e6
    assert "undated" in values(kenya, "art_coverage", "female", group="sex_workers", column="source")[2024]
    assert values(Sources().country("Malawi"), "prep", column="censored")[2019] == "<"
    assert set(kenya.table.indicator) == {"prevalence", "incidence", "art_coverage"}
    assert kenya.demography == un_demography("KEN")


def test_a_users_series_replace_their_like(write):
    kenya = Sources([write(BY_SEX), write("year,on_art_15plus\n2020,1050000\n", "art.csv")]).country("Kenya")
    assert values(kenya, "prevalence", "male", "15-24") == {2020: 0.009}
    assert values(kenya, "suppression", "male", column="censored") == {2020: ">"}
    assert values(kenya, "on_art", ages="15+") == {2020: 1_050_000}
    assert not values(kenya, "on_art", ages="all")
    assert len(values(kenya, "prevalence", ages="15-49")) == 35


def test_a_users_mothers_replace_the_built_in_ones(write):
    kenya = Sources(write("year,Mothers needing PMTCT\n2020,50000\n")).country("Kenya")
    assert kenya.labelled.query("measure == 'pmtct_need'").value.tolist() == [50_000]


def test_a_series_that_goes_unused_is_warned_of(write):
    kenya = Sources([write(BY_SEX), write("year,incidence (per 1000)\n2020,0.7\n", "new.csv")]).country("Kenya")
    assert not kenya.notes
    kenya = Sources(write("year,prevalence,ART coverage in prisons (%)\n2020,3.7,50\n")).country("Kenya")
    assert all(any("model's art_coverage" in note for note in notes) for notes in (kenya.notes, kenya.labelled_notes))


def test_published_counts_are_not_fitted_beside_another_epidemic(write):
    near = Sources(write("year,prevalence\n2020,3.8\n")).country("Kenya")
    far = Sources(write("year,prevalence\n2020,7.4\n")).country("Kenya")
    assert values(near, "plhiv")
    assert not values(far, "plhiv")
    assert values(far, "know_status")
    assert any("2.00 times the size" in note for note in far.labelled_notes)


def test_key_populations_in_rows(write):
    kenya = Sources(write("iso3,year,kp,size,prevalence\nKEN,2024,FSW,250000,12\nKEN,2024,MSM,100000,0.9\n"))
    kenya = kenya.country("Kenya")
    assert values(kenya, "population", "female", group="sex_workers") == {2024: 250_000}
    assert values(kenya, "prevalence", "male", group="msm") == {2024: 0.009}
    assert not values(kenya, "population", group="sex_workers")
    assert kenya.demography == un_demography("KEN")


def test_a_country_needs_no_file_of_population(write):
    togo = Sources(write("year,prevalence\n2010,2.8\n")).country("Togo")
    assert togo.population(2020) == pytest.approx(un_demography("TGO").population(2020, ages="15-49"), abs=1)


def test_a_total_scales_the_demography(write):
    un = un_demography("TGO")
    togo = Sources(write(f'year,prevalence,"Population, total"\n2010,2.8,{2 * un.population(2010, ages="all"):.0f}\n'))
    togo = togo.country("Togo")
    assert togo.demography.population(2010, "male", "50+") == pytest.approx(2 * un.population(2010, "male", "50+"))
    assert togo.population(2010) == pytest.approx(2 * un.population(2010, ages="15-49"))


def test_bands_and_death_rates_replace_the_uns(write):
    people = write("iso3,year,age_from,male,female\n" + bands("KEN"), "population.csv")
    rates = "iso3,year,age_from,male,female\n" + bands("KEN", (2005, 2015)).replace("1000,1100", "0.02,0.01")
    demography = Sources([people, write(rates, "death_rates.csv")]).country("Kenya").demography
    assert demography.population(2020, "female", "15-24") == pytest.approx(2200)
    assert demography.population(2010, "male", "80+") == pytest.approx(1000)
    assert demography.death_rate(2005, "male", "15-49") == pytest.approx(0.02)


def test_regions(write):
    people = write("iso3,area,year,age_from,male,female\n" + bands("NGA,Niger") + bands("NGA,kano"), "population.csv")
    art = write("Country,State,Year,on_art_15plus\nNigeria,Niger,2020,900\nNigeria,National,2020,1200000\n", "art.csv")
    sources = Sources([write(SURVEYS), people, art])
    assert sources.regions("Nigeria") == ["Kano State", "Niger"]
    niger = sources.region("Nigeria", "niger")
    assert (niger.name, niger.iso3, niger.parent, niger.population(2020)) == (
        "Niger",
        None,
        "NGA",
        pytest.approx(14_700),
    )
    assert values(niger, "on_art") == {2020: 900}
    assert values(niger, "prevalence", column="sample_size") == {2018: 400.5}
    assert values(niger, "prevalence", "female", column="sample_size") == {2018: pytest.approx(0.1 * 0.9 / 0.02**2)}
    assert niger.table.sample_size.tolist() == [801]
    assert values(sources.region("Nigeria", "Kano"), "prevalence") == {2018: 0.005}
    assert values(sources.nation("Nigeria"), "on_art") == {2020: 1_200_000}
    assert Sources(write(SURVEYS)).nation("Nigeria") == Sources().country("Nigeria")
    with pytest.raises(hc.InputError, match="no population of ages 15-49 for Volta"):
        sources.region("Ghana", "Volta")
    with pytest.raises(hc.InputError, match="Unknown region of Nigeria"):
        sources.region("Nigeria", "Volta")


def test_regions_of_one_name_in_two_countries_are_kept_apart(write):
    sources = Sources(write("iso3,area,year,prevalence\nGHA,Northern,2014,2\nZMB,Northern,2014,9\n"), population=1e6)
    assert values(sources.country("Zambia, Northern"), "prevalence") == {2014: 0.09}
    with pytest.raises(hc.InputError, match="could be 'Ghana, Northern' or 'Zambia, Northern'"):
        sources.country("Northern")


@pytest.mark.filterwarnings("ignore::hivctl.HivctlWarning")
def test_labels_survive_a_frame_a_saved_table_and_storage(write):
    paths = [write(SURVEYS), write("iso3,area,year,age_from,male,female\n" + bands("NGA,Niger"), "population.csv")]
    frames = [hc.read_data(path) for path in paths]
    niger = Sources(paths).region("NGA", "Niger")
    saved = [write(frame.to_csv(index=False), path.name) for frame, path in zip(frames, paths, strict=True)]
    for again in (frames, saved):
        assert Sources(again).region("NGA", "Niger").labelled.equals(niger.labelled)
    assert CountryData.from_dict(json.loads(json.dumps(niger.to_dict(), allow_nan=False))) == niger


def test_format_1_gains_its_labels():
    stored = json.loads((Path(__file__).parents[1] / "stored/format-1/plan/country.json").read_text(encoding="utf-8"))
    place = CountryData.from_dict(stored["data"])
    assert place.labelled.value.tolist() == stored["data"]["table"]["value"]
    assert place.labelled.measure.tolist() == stored["data"]["table"]["indicator"]
    assert place.demography is None


def test_an_unknown_option_is_refused():
    with pytest.raises(hc.InputError, match="Did you mean 'year_column'"):
        Sources(year_col="year")
