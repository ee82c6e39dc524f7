"""Which figures a model is fitted to, and what is said of the rest."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivctl as hc
from hivctl.country import choose_model
from hivctl.country._observations import Selection
from hivctl.epi import Quantity
from hivctl.readers import Sources

MODELS = {name: hc.models.get(name) for name in ("cascade", "national")}
COLUMNS = ["year", "indicator", "sex", "age", "value"]
SERIES = [
    ("prevalence (%)", 4.0),
    ("people living with HIV", 1e5),
    ("AIDS deaths", 4e3),
    ("ART coverage (%)", 50),
    ("people on ART", 5e4),
    ("new HIV diagnoses", 9e3),
]


def table(rows, country="Kenya"):
    return pd.DataFrame(rows, columns=COLUMNS).assign(country=country)


def key_populations(country, rows):
    return pd.DataFrame(rows, columns=["year", "group", "prevalence (%)"]).assign(country=country)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.sampled_from(list(MODELS)),
    st.sets(
        st.tuples(
            st.sampled_from(SERIES),
            st.sampled_from(["all", "female"]),
            st.sampled_from(["15-49", "15+", "18-22", "0-14", "all ages"]),
        ),
        min_size=1,
        max_size=6,
    ),
)
def test_every_figure_is_fitted_or_has_a_reason(model, series):
    rows = [(year, name, sex, age, value) for (name, value), sex, age in series for year in (1985, 1995, 2019, 2020)]
    data = Sources(table(rows)).country("Kenya")
    selection = Selection(data, MODELS[model])
    assert len(selection.rows) + len(selection.left_out) == len(data.labelled)
    assert (selection.left_out["reason"] != "").all()


def test_a_fit_names_each_series_of_yours_that_it_leaves_out(tmp_path):
    rows = [(2020, "incidence (per 1000)", "all", "15-49", 0.7), (2020, "new HIV infections", "all", "15-49", 2e4)]
    rows += [(2020, "prevalence (%)", "female", "18-22", 1.6), (2020, "AIDS deaths", "all", "15+", 2e4)]
    table(rows).to_csv(tmp_path / "mine.csv", index=False)
    fit = hc.fit_country("Kenya", data=tmp_path / "mine.csv", seed=1, min_ess=100)
    said = [note for note in fit.warnings if note.startswith("Not fitted from mine.csv")]
    for series, reason in [
        ("new_infections (ages 15-49)", "incidence, which says the same"),
        ("prevalence (women 18-22)", "cannot tell those people"),
        ("aids_deaths (ages 15+)", "model"),
    ]:
        assert any(series in note and reason in note for note in said)
    assert len(said) == 3
    assert any("None of your prevalence is fitted" in note for note in fit.warnings)
    assert any("art_coverage (all ages)" in note for note in fit.warnings)
    # The built-in series are named too, though not warned of.
    assert "prevalence (sex workers)" in set(fit.not_fitted.query("wholly")["series"])


def test_a_file_that_gives_a_model_nothing_is_refused():
    with pytest.raises(hc.InputError, match=r"cannot use.*national"):
        hc.fit_country("Kenya", data=table([(2020, "prevalence (%)", "female", "15-24", 1.6)]))


def test_key_populations_surveys_alone_call_for_the_model_that_has_them():
    surveys = key_populations("Peru", [(2011, "MSM", 12.4), (2016, "MSM", 15.2), (2016, "FSW", 1.3)])
    data = Sources(surveys).country("Peru")
    assert choose_model(data)[0] == "national"
    assert set(Selection(data, MODELS["national"]).rows["indicator"]) == {"prevalence_msm", "prevalence_sex_workers"}


@pytest.mark.parametrize(
    "quantity",
    [
        Quantity("prevalence"),
        Quantity("on_art", ages="all"),
        Quantity("plhiv", "female", "50+"),
        Quantity("prevalence", ages="15-24", group="sex_workers"),
        Quantity("prevalence_in_prisons"),
    ],
)
def test_a_quantity_is_known_by_its_name(quantity):
    assert Quantity.named(quantity.name) == quantity


def test_a_figure_for_the_whole_group_is_not_counted_again_by_sex():
    rows = key_populations("Peru", [(2016, "MSM", 15.2), (2016, "MSM", 15.0), (2018, "MSM", 12.0)])
    data = Sources(rows.assign(sex=["all", "male", "male"], indicator="prevalence")).country("Peru")
    kept = Selection(data, MODELS["national"]).rows
    assert np.array_equal(np.sort(kept["year"]), [2016, 2018])
