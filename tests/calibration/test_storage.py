import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivctl as hc
from hivctl.calibration import Fit, noise, priors


@pytest.fixture
def saved(school_fit, tmp_path):
    return school_fit.save(tmp_path / "fit")


def test_a_fit_comes_back_whole(line, tmp_path):
    knots = ("per/day", "β late")
    errors = noise.LogNormal([0.1, 0.2, 0.1], correlation="rho")
    series = [
        hc.Series("x", [1, 2, 3], [2, 3, 4], errors, upper=[3, np.nan, 5], censored=["", "<", ""], resolution=0.1),
        hc.Series("x", [2], [5], noise.NegativeBinomial(0.1), period=2),
    ]
    given = {knots: priors.RandomWalk(priors.Normal(1, 1, lower=0), [0.3]), "rho": priors.Beta(2, 2)}
    fit = hc.fit(line, series, given, {"level": hc.Curve([0, 3], knots)}, seed=2**62 + 1, min_ess=200)
    back = Fit.from_folder(fit.save(tmp_path))
    for view in (lambda f: f.draws, lambda f: f.summary(), lambda f: f.check(), lambda f: f.best.to_frame()):
        pd.testing.assert_frame_equal(view(back), view(fit))
    assert (repr(back), repr(back.priors), repr(back.series)) == (repr(fit), repr(fit.priors), repr(fit.series))
    assert back.plot().axes[1].get_ylabel() == "$x$ per period of 2"


def test_the_files_have_the_promised_layout(saved, school_fit):
    with xr.open_datatree(saved / "posterior.nc", engine="h5netcdf") as tree:
        assert tree["posterior"]["beta"].dims == tree["sample_stats"]["lp"].dims == ("chain", "draw")
        np.testing.assert_array_equal(tree["posterior"]["beta"].to_numpy().ravel(), school_fit.draws["beta"])
        assert tree["observed_data"]["I"].sel(I_time=6) == 298
    summary = json.loads((saved / "summary.json").read_text())
    assert (summary["format_version"], summary["kind"]) == (1, "fit")
    assert summary["fit"] == {"converged": True, "r_hat_max": school_fit.r_hat_max, "ess_min": school_fit.ess_min}


def test_a_folder_is_replaced_only_by_force(saved, trend_fit):
    with pytest.raises(hc.InputError, match="not empty"):
        trend_fit.save(saved)
    assert Fit.from_folder(trend_fit.save(saved, force=True)).model.name == "line"


@pytest.mark.parametrize("name", ["fit.json", "posterior.nc"])
def test_damaged_and_missing_files_are_named(saved, name):
    (saved / name).write_bytes((saved / name).read_bytes()[:700])
    with pytest.raises(hc.InputError, match=f"{name} is damaged"):
        Fit.from_folder(saved)
    (saved / name).unlink()
    with pytest.raises(hc.InputError, match=f"{name} is missing"):
        Fit.from_folder(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade hivctl"),
        ({"checksum": "0"}, "from another fit"),
        ({"priors": [["beta", {"kind": "special"}]]}, "damaged"),
        ({"best": [1]}, "damaged"),
        ({"data": None}, "damaged"),
    ],
)
def test_altered_files_are_refused(saved, change, message):
    path = saved / "fit.json"
    path.write_text(json.dumps(json.loads(path.read_text(encoding="utf-8")) | change))
    with pytest.raises(hc.InputError, match=message):
        Fit.from_folder(saved)
