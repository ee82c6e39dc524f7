import tomllib

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import hivctl as hc
from hivctl.planning._projection import Run
from hivctl.planning._samples import strata
from hivctl.planning._specification import specify
from hivctl.planning.plan import check_plan, levers_named, parse_settings


def read_schedule(path, levers):
    asked = parse_settings({"years": 5, "levers": levers, "schedule": path})
    return specify(asked, hc.models.get("cascade"), 2024).own_schedules["own"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"budgt": 1}, "Did you mean 'budget'"),
        ({"budget": -1}, "budget should be greater than 0"),
        ({"budget": 3e9}, "use amount"),
        ({"budget": 1.1, "amount": 1e9}, "not both"),
        ({"budget": [1, 1.1]}, "needs 20 figures"),
        ({"objective": "daly"}, "Did you mean 'dalys'"),
        ({"objective": "cost"}, "needs targets"),
        ({"targets": {"diagnosd": 0.9}}, "Did you mean 'diagnosed'"),
        ({"targets": {"diagnosed": 95}}, "targets.diagnosed should be less than 1"),
        ({"targets": {"diagnosed": 0.9, "year": 2060}}, "from 2026 to 2045"),
        ({"costs": {"tesst": 3}}, "Did you mean 'test'"),
        ({"limits": {"condoms": [0, 1]}}, "Add it to levers"),
        ({"limits": {"prep": [0, 2]}}, "at most 1"),
        ({"budget_from": 2050}, "from 2025 to 2044"),
        ({"budget_from": 2030, "by_year": False}, "holds by year"),
        ({"targets": {"suppressed": 0.95}}, "viral suppression"),
        ({"programmes": [{"name": "artt", "unit_cost": 1}]}, "Did you mean 'art'"),
        ({"programmes": [{"name": "art", "unit_cost": -1}]}, "unit_cost should be"),
        ({"start_year": 2010}, "2024 or later"),
        ({"shock": {"year": 2044}}, "be over by 2044"),
        ({"schedule": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_settings_get_one_line(given, message):
    with pytest.raises(hc.InputError, match=message) as caught:
        check_plan(parse_settings(given), hc.models.get("cascade"), 2024)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        ("sia", {}, "no lever"),
        ("adherence", {"levers": ["prep"]}, "no prep lever"),
        ("interference", {"targets": {"diagnosed": 0.9}}, "does not follow diagnosis"),
    ],
)
def test_what_a_model_lacks_is_refused(model, given, message):
    with pytest.raises(hc.InputError, match=message):
        check_plan(parse_settings(given), hc.models.get(model), 2024)


def test_plan_needs_a_fit():
    with pytest.raises(hc.InputError, match="fit_country"):
        hc.plan("Kenya")


@pytest.mark.parametrize(
    "given",
    [{}, {"amount": 1e9}, {"objective": "effort"}, {"targets": {"on_art": 0.95}, "limits": {"prep": (0, 0.5)}}],
)
def test_settings_survive_toml(given):
    asked = parse_settings(given)
    assert parse_settings(tomllib.loads(tomli_w.dumps(asked.model_dump(exclude_none=True)))) == asked


def test_a_level_holds_until_the_next(tmp_path):
    (path := tmp_path / "own.csv").write_text("Year;testing;PrEP\n2028;;0,5\n2026;1,5;\n")
    levels = np.nan_to_num(read_schedule(path, ["prep", "testing", "treatment"]).levels, nan=-1)
    assert levels.T[1:4].tolist() == [[-1, -1, -1, 0.5, 0.5], [-1, 1.5, 1.5, 1.5, 1.5], [-1] * 5]


def test_a_schedule_may_have_a_title_remarks_and_a_footnote(tmp_path):
    (path := tmp_path / "own.csv").write_text(
        "Draft for the grant\n\nyear,testing,treatment,remarks,donor\n2025,1.2,1.25,first grant,GF\n2028,1.5,1.4,,\n"
        "Source: the ministry\n"
    )
    levels = read_schedule(path, ["testing", "treatment"]).levels
    assert levels.T[2:4].tolist() == [[1.2, 1.2, 1.2, 1.5, 1.5], [1.25, 1.25, 1.25, 1.4, 1.4]]
    assert levers_named(parse_settings({"schedule": path, "costs": {"linkage": 9}})) == [
        "costs.linkage",
        "the levels in own.csv",
    ]


def test_volumes_and_dollars_take_over_from_each_other(tmp_path):
    (path := tmp_path / "own.csv").write_text("year,programme,people,usd\n2026,Testing,500,\n2028,testing,,$900\n")
    own = read_schedule(path, ["testing"])
    assert np.nan_to_num(own.people[:, 2]).tolist() == [0, 500, 500, 0, 0]
    assert np.nan_to_num(own.usd[:, 2]).tolist() == [0, 0, 0, 900, 900]
    assert levers_named(parse_settings({"schedule": path})) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,tesing\n2025,1", "Did you mean 'testing'"),
        ("year,prep\n2025,50000", "from 0 to 1"),
        ("year,prep\n2025,0.1\n2025,0.2", "come once"),
        ("year,prep\n2031,0.1", "from 2025 to 2029"),
        ("prep,testing\n0.1,1", "needs a column year"),
        ("year,prep\n", "no rows"),
        ("year,programme,people\n2025,tesing,5", "Did you mean 'testing'"),
        ("year,programme,people\n2025,testing,-5", "people"),
        ("year,programme\n2025,testing", "people or usd"),
    ],
)
def test_bad_schedules_are_refused(tmp_path, text, message):
    (path := tmp_path / "own.csv").write_text(text)
    with pytest.raises(hc.InputError, match=message):
        read_schedule(path, ["prep", "testing"])


@given(st.integers(0, 1000), st.integers(1, 150), st.floats(0, 4))
@settings(derandomize=True, max_examples=40, deadline=None)
def test_strata_cover_every_draw_once(seed, count, spread):
    infections = np.sort(np.random.default_rng(seed).lognormal(0, spread, 300))
    chosen, mass = strata(Run(infections[:, None, None], [0], ["infections"], 0, None), count)
    assert len(set(chosen)) == count
    assert mass.min() >= 1
    assert mass.sum() == 300
    if count > 100:
        assert np.average(infections[chosen], weights=mass) == pytest.approx(infections.mean(), rel=0.02)
