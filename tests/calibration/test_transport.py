"""A posterior on a thin, curved ridge, whose moments are known exactly."""

import numpy as np
import pytest

import hivctl as hc
from hivctl.calibration._transport import TransportMap

LOOSE = [f"a{k}" for k in range(13)]
ERROR = 0.02


@pytest.fixture(scope="module")
def ridge():
    """The one observation fixes b at a0**2 + a1 * a2, and the wide prior of b says almost nothing."""
    m = hc.Model("ridge")
    X = m.compartment("X", 1)
    m.flow(X, None, 0.1 * X)
    a = [m.parameter(name, 0, bounds=(-np.inf, np.inf)) for name in LOOSE]
    b = m.parameter("b", 0, bounds=(-np.inf, np.inf))
    m.output("gap", b - a[0] ** 2 - a[1] * a[2] + 0 * sum(a))
    priors = dict.fromkeys(LOOSE, hc.priors.Normal(0, 1)) | {"b": hc.priors.Normal(0, 100)}
    return m, hc.Series("gap", [1], [0], hc.noise.Normal(ERROR)), priors


def test_a_curved_ridge_in_many_dimensions_is_sampled_rightly(ridge):
    fit = hc.fit(*ridge, seed=1, max_steps=600)
    draws = fit.draws
    assert fit.converged
    assert draws[LOOSE].std().to_numpy() == pytest.approx(1, abs=0.05)
    assert draws["b"].mean() == pytest.approx(1, abs=0.1)
    assert draws["b"].var() == pytest.approx(3, rel=0.15)
    assert (draws["b"] - draws["a0"] ** 2 - draws["a1"] * draws["a2"]).std() == pytest.approx(ERROR, rel=0.05)


def test_a_resumed_fit_keeps_its_transport_map(ridge, tmp_path):
    whole = hc.fit(*ridge, seed=2, min_ess=500)
    with pytest.warns(hc.HivctlWarning, match="not converged"):
        hc.fit(*ridge, seed=2, min_ess=500, max_steps=32, checkpoint=tmp_path / "fit.npz")
    resumed = hc.fit(*ridge, seed=2, min_ess=500, checkpoint=tmp_path / "fit.npz")
    assert resumed.draws.to_numpy()[:32] == pytest.approx(whole.draws.to_numpy()[:32])
    assert resumed.converged


@pytest.mark.parametrize("seed", range(5))
def test_a_transport_map_can_be_undone_and_keeps_volumes(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    transport = TransportMap(
        rng.normal(size=6), basis[:2], rng.integers(0, 3, (8, 4)), rng.normal(size=(8, 4)) @ basis[2:]
    )
    point = rng.normal(size=(1, 6))
    assert transport.inverse(transport.forward(point)) == pytest.approx(point)
    jacobian = (transport.forward(point + 1e-6 * np.eye(6)) - transport.forward(point - 1e-6 * np.eye(6))) / 2e-6
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-4)
