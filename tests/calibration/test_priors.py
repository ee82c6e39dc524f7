import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hivctl as hc
from hivctl.calibration._posterior import Space
from hivctl.calibration.priors import Beta, Exponential, Gamma, LogNormal, Normal, RandomWalk, Uniform

EVERYWHERE = (-np.inf, np.inf)
PAIRS = [
    (Normal(2, 3), stats.norm(2, 3)),
    (Normal(0.4, 0.5, lower=0), stats.truncnorm(-0.8, np.inf, 0.4, 0.5)),
    (Normal(0, 1, upper=-1), stats.truncnorm(-np.inf, -1)),
    (Normal(0, 1, lower=9, upper=11), stats.truncnorm(9, 11)),
    (LogNormal(-1, 0.7), stats.lognorm(0.7, scale=np.exp(-1))),
    (Uniform(-2, 5), stats.uniform(-2, 7)),
    (Beta(0.7, 4), stats.beta(0.7, 4)),
    (Gamma(3, 2), stats.gamma(3, scale=0.5)),
    (Exponential(5), stats.expon(scale=0.2)),
]


@pytest.mark.parametrize(("prior", "reference"), PAIRS, ids=lambda value: type(value).__name__)
def test_density_and_quantiles_match_scipy(prior, reference):
    u = np.linspace(0.001, 0.999, 21)
    np.testing.assert_allclose(prior.quantile(u), reference.ppf(u), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(prior.log_density(reference.ppf(u)), reference.logpdf(reference.ppf(u)), rtol=1e-8)


@pytest.mark.parametrize(("prior", "reference"), PAIRS, ids=lambda value: type(value).__name__)
def test_the_density_of_the_coordinate_gives_the_priors_mean(prior, reference):
    space = Space({"a": prior}, {"a": EVERYWHERE})
    z = np.linspace(-30, 30, 60_001)[None]
    x = space.constrain(z)
    mean = np.average(x[0], weights=np.exp(space.log_prior(z, x)))
    assert mean == pytest.approx(reference.mean(), rel=1e-6)


def test_a_random_walk_is_multivariate_normal_in_its_logs():
    walk = RandomWalk(LogNormal(-1, 0.5), [0.1, 0.3], drift=[0.2, -0.4])
    variances = np.cumsum([0.25, 0.01, 0.09])
    reference = stats.multivariate_normal([-1, -0.8, -1.2], np.minimum.outer(variances, variances))
    space = Space({("a", "b", "c"): walk}, dict.fromkeys("abc", EVERYWHERE))
    x = space.draw(20_000, np.random.default_rng(1))
    np.testing.assert_allclose(space.log_prior(np.log(x), x), reference.logpdf(np.log(x).T), atol=1e-9)
    np.testing.assert_allclose(np.log(x).mean(axis=1), reference.mean, atol=0.02)
    np.testing.assert_allclose(np.cov(np.log(x)), reference.cov, atol=0.015)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(-12, 12), st.sampled_from([EVERYWHERE, (0, np.inf), (-np.inf, 1), (-1, 3)]))
def test_every_coordinate_is_within_the_limits_and_comes_back(z, limits):
    space = Space({"a": Normal(0, 1)}, {"a": limits})
    x = space.constrain(np.array([[z]]))
    assert limits[0] < x.item() < limits[1]
    assert space.unconstrain(x).item() == pytest.approx(z, abs=1e-8)


def test_a_prior_is_shown_as_the_call_that_makes_it():
    assert repr(RandomWalk(Normal(2, 1, lower=0), 0.1)) == "RandomWalk(Normal(2, 1, lower=0), 0.1)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(0, 0), "sd must be above 0"),
        (lambda: Normal(0, 1, lower=2, upper=1), "must be below"),
        (lambda: Normal(0, 1, lower=100), "no weight"),
        (lambda: LogNormal(5000, 1), "log of its median"),
        (lambda: Uniform(0, np.inf), "finite"),
        (lambda: Beta(-1, 1), "above 0"),
        (lambda: RandomWalk(Normal(0, 1), 0.1), "positive prior"),
        (lambda: RandomWalk(Gamma(1, 1), [0.1, 0]), "above 0"),
        (lambda: Space({("a", "b"): RandomWalk(Gamma(1, 1), [1, 1])}, {}), "each of 1 gaps"),
        (lambda: Space({"a": RandomWalk(Gamma(1, 1), 1)}, {}), "tuple of names"),
        (lambda: Space({"a": 0.5}, {}), "put it in params"),
        (lambda: Space({"a": Uniform(2, 3)}, {"a": (0, 1)}).draw(5, np.random.default_rng(0)), "outside the allowed"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(hc.InputError, match=message):
        make()


def test_a_joint_log_normal_matches_scipy():
    mean = [-1, 0.5]
    covariance = [[0.25, -0.12], [-0.12, 0.09]]
    space = Space({("a", "b"): hc.priors.JointLogNormal(mean, covariance)}, dict.fromkeys("ab", EVERYWHERE))
    x = space.draw(20_000, np.random.default_rng(1))
    exact = stats.multivariate_normal(mean, covariance).logpdf(np.log(x).T)
    np.testing.assert_allclose(space.log_prior(np.log(x), x), exact, atol=1e-9)
    np.testing.assert_allclose(np.cov(np.log(x)), covariance, atol=0.01)
    with pytest.raises(hc.InputError, match="positive definite"):
        hc.priors.JointLogNormal(mean, [[1, 2], [2, 1]])
