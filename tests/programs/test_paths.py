"""The paths of classes that a release's manual gave still import."""

import pkgutil

import pytest

PUBLISHED = """
    analysis.Analysis analysis.Bifurcation analysis.Equilibrium analysis._symbolic.Symbolic
    calibration.Estimate calibration.Fit calibration._profile.Profile
    control.Solution control.solution._conditions.Conditions dynamics.Simulation
    planning.country.Comparison planning.country.CountryFit planning.plan.Plan
    planning.regions.RegionalFit planning.regions.RegionalPlan
"""


@pytest.mark.parametrize("path", PUBLISHED.split())
def test_a_published_class_imports(path):
    module, _, name = f"hivctl.{path}".rpartition(".")
    assert pkgutil.resolve_name(f"{module}:{name}").__name__ == name
