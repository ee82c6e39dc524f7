"""An indicator is one declaration. A process of its own adds one, before anything else has been imported."""

import subprocess
import sys

import pytest

PROGRAM = r"""
from hivctl import epi

epi.INDICATORS["undiagnosed_share"] = epi.Indicator(
    "undiagnosed_share",
    "Hidden epidemic",
    epi.Unit("share", "% of everyone", 100),
    epi.Headings(r"\bhidden epidemic\b"),
    lambda people: (people["plhiv"] - people.count("diagnosed")) / people["population"],
    epi.Errors("log", 0.03, 0.03),
)

import hivctl as hc

with open("hidden.csv", "w") as file:
    file.write("country,year,hidden epidemic (%)\nKenya,2016,0.9\nKenya,2020,0.6\nKenya,2024,0.4\n")
assert set(hc.read_data("hidden.csv")["indicator"]) == {"undiagnosed_share"}

start = hc.simulate(hc.models.get("cascade"), 1, outputs=["undiagnosed_share"]).table["undiagnosed_share"].iloc[0]
assert abs(start - 0.013) < 1e-9, start

fit = hc.fit_country("Kenya", data="hidden.csv", seed=1, min_ess=100, workers=1)
found = fit.trajectories.query("output == 'undiagnosed_share' and year == 2024")["median"].item()
assert abs(found / 0.004 - 1) < 0.15, found
assert fit.agreement.loc["undiagnosed_share", "figures"] == 3
assert "Hidden epidemic" in (hc.save(fit, "kenya") / "report.html").read_text(encoding="utf-8")
"""


@pytest.mark.slow
def test_a_new_indicator_is_read_simulated_fitted_and_reported(tmp_path):
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
