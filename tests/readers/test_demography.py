"""Population and death rates by sex and age."""

import json

import numpy as np
import pandas as pd
import pytest

from hivctl import InputError
from hivctl.readers._builtin import builtin_countries, builtin_rows
from hivctl.readers._demography import BANDS, Demography, typical_demography, un_demography


@pytest.mark.parametrize("iso3", builtin_countries())
def test_years_between_the_decades_follow_the_uns_yearly_totals(iso3):
    rows = builtin_rows(iso3).query("measure == 'population' and year >= 1970")
    ours = un_demography(iso3).population(rows["year"], ages="15-49")
    error = np.abs(ours / (1000 * rows["value"]) - 1)
    assert error.mean() < 0.01
    assert error[rows["year"] % 10 == 0].max() < 0.001


def test_a_large_cohort_moves_up_the_ages():
    people = np.full((2, 2, len(BANDS)), 100.0)
    people[0, :, BANDS.index("15-19")] = 300
    people[1, :, BANDS.index("25-29")] = 300
    place = Demography([2000, 2010], people, np.zeros_like(people), "a test")
    halfway = [place.population(2005, "male", ages) for ages in ("15-19", "20-24", "25-29")]
    assert halfway == pytest.approx([100, 300, 100])


def test_a_stable_population_is_recovered_between_its_counts():
    growth = 0.03
    death = 0.02
    shape = -np.diff(np.r_[np.exp(-(growth + death) * np.arange(0, 85, 5)), 0])
    people = np.array([[1e6 * shape * np.exp(growth * t)] * 2 for t in (0, 10)])
    place = Demography([2000, 2010], people, np.full_like(people, death), "a test")
    for band, share in zip(BANDS, shape, strict=True):
        assert place.population(2003.5, "female", band) == pytest.approx(1e6 * share * np.exp(growth * 3.5), rel=2e-3)
    assert place.death_rate([1990, 2004], ages="all") == pytest.approx(death)


def test_any_year_has_a_smooth_positive_population():
    people = un_demography("KEN").population(np.arange(1960, 2131))
    assert np.abs(np.diff(np.log(people))).max() < 0.05
    assert un_demography("XXX") is None
    assert un_demography(None) is None


def test_a_users_counts_replace_the_uns_however_they_are_cut():
    malawi = un_demography("MWI")
    counts = [(2018, "female", "15-24", 9000), (2018, "male", "15-24", 5000), (2018, "all", "15-49", 30000)]
    counts += [(2023, "all", "15-49", 36000), (2018, "all", "18+", 1)]
    counts += [(2018, "male", ages, 50) for ages in ("80-84", "85-89", "90+")]
    counts += [(2018, "female", str(age), 1000) for age in range(5)]
    district = malawi.matched(pd.DataFrame(counts, columns=["year", "sex", "ages", "value"]), "a census")
    assert district.population([2018, 2023], ages="15-49") == pytest.approx([30000, 36000], rel=1e-4)
    assert district.population(2018, "female", "15-24") == pytest.approx(9000)
    assert district.population(2018, "male", "80+") == pytest.approx(150)
    assert district.population(2018, "female", "0-4") == pytest.approx(5000)
    assert district.population(2018, ages="50-79") < 6000


def test_scaling_keeps_the_shape_and_the_growth():
    shape = typical_demography()
    total = {"year": 2020, "sex": "all", "ages": "15-49", "value": float(shape.population(2020, ages="15-49")) / 100}
    place = shape.matched(pd.DataFrame([total]), "a total")
    years = [1980, 2020, 2060]
    assert place.population(years, "male", "50+") == pytest.approx(shape.population(years, "male", "50+") / 100)
    assert place.death_rate(years) == pytest.approx(shape.death_rate(years))


def test_storage_and_refusals():
    kenya = un_demography("KEN")
    assert Demography.from_dict(json.loads(json.dumps(kenya.to_dict()))) == kenya
    with pytest.raises(InputError, match="Upgrade"):
        Demography.from_dict(kenya.to_dict() | {"format_version": 99})
    with pytest.raises(InputError, match="damaged"):
        Demography.from_dict(kenya.to_dict() | {"people": "many"})
    with pytest.raises(InputError, match="five-year bands"):
        kenya.population(2020, ages="18-30")
    with pytest.raises(InputError, match="Unknown sex"):
        kenya.population(2020, sex="women")
