"""The app in Chromium, from a file of data to the downloads."""

import re
import shutil
import subprocess
import sys
import zipfile
from urllib.parse import urlsplit

import pandas as pd
import pytest

import hivctl as hc
from hivctl.base import rounded

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(CHROMIUM is None, reason="There is no Chromium.")]

LONG = 240_000
NAME = "<b>=Less</b> testing"


@pytest.fixture
def browser():
    with playwright.sync_playwright() as driver:
        expect.set_options(timeout=LONG)
        context = driver.chromium.launch(executable_path=CHROMIUM).new_context()
        context.set_default_timeout(LONG)
        yield context
        context.close()


def write_data(path):
    """Every fifth of Malawi's built-in figures, which are too few for any but the quick model."""
    rows = hc.readers.Sources().country("Malawi").table
    rows = rows[rows["indicator"].isin(["prevalence", "art_coverage"]) & (rows["value"] > 0)]
    table = (100 * rows.pivot(index="year", columns="indicator", values="value")).rename(index=int)
    table.iloc[::-5].add_suffix(" (%)").assign(country="Testland").to_csv(path)
    return path


def type_in(page, label, text):
    field = page.get_by_label(label, exact=True)
    field.fill(text)
    field.press("Enter")
    return field


def settled(page):
    expect(page.locator("body.busy")).to_have_count(0)


def card(page, name):
    settled(page)
    return page.locator(f"#{name} b").inner_text()


def download(page, link, folder):
    with page.expect_download() as started:
        page.get_by_role("link", name=link).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def fit(page, data):
    page.locator("input[type=file]").set_input_files(data)
    expect(page.get_by_text("for Testland")).to_be_visible()
    type_in(page, "People aged 15-49", "9m")
    page.get_by_role("button", name="Fit the model").click()
    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Go on with the fit").click()
    expect(page.get_by_text("The fit has converged")).to_be_visible()
    expect(page.frame_locator("iframe").get_by_role("heading", level=1)).to_contain_text("Testland")


def set_the_budget(page):
    page.get_by_role("link", name="Set the budget").click()
    type_in(page, "Years planned", "6")
    type_in(page, "Envelope", "90%")
    settled(page)
    price = type_in(page, "Price, US$ of ART", "12 euros")
    expect(price.locator("xpath=following-sibling::span")).to_contain_text("Convert it to US dollars")
    type_in(page, "Price, US$ of ART", "$120")
    expect(price).to_have_attribute("aria-invalid", "false")


def try_what_ifs(page):
    """Returns the infections of the scenario that is kept, and those of the optimum."""
    page.get_by_role("link", name="What if").click()
    usual = card(page, "infections")
    page.get_by_label("Money for Testing").press("Home")
    # Until the new answer has come, the old one is marked as such.
    assert page.locator("body.busy").count() or card(page, "infections") != usual
    kept = card(page, "infections")
    expect(page.locator("#infections")).to_contain_text("more")
    type_in(page, "Keep as a scenario", NAME)
    type_in(page, "Keep as a scenario", "optimal")
    expect(page.get_by_text("has a scenario called")).to_be_visible()

    page.get_by_role("button", name="Status quo").click()
    assert card(page, "infections") == usual
    type_in(page, "Volume a year of Testing", "2m")
    page.get_by_role("button", name="Optimise the rest").click()
    expect(page.get_by_text("Optimised for")).to_be_visible()
    best = card(page, "infections")
    expect(page.get_by_label("Volume a year of Testing")).to_have_value(re.compile(r"(2|2\.0\d|1\.99)m"), timeout=1000)
    expect(page.locator("#spending .worse")).to_have_count(0, timeout=1000)
    return kept, best


def test_from_a_fit_to_a_download(browser, run_app, tmp_path):
    requests = []
    errors = []
    browser.on("request", lambda request: requests.append(request.url))
    browser.on("weberror", lambda error: errors.append(error.error))
    page = browser.new_page()
    with run_app(tmp_path / "results") as address:
        page.goto(address)
        fit(page, write_data(tmp_path / "testland.csv"))
        set_the_budget(page)
        kept, best = try_what_ifs(page)
    expect(page.get_by_text("hivctl is not running")).to_be_visible()

    with run_app(tmp_path / "results", urlsplit(address).port):
        tab = browser.new_page()
        tab.set_viewport_size({"width": 380, "height": 740})
        tab.goto(address)
        tab.get_by_role("link", name="Testland").click()
        assert card(tab, "infections") == best
        assert tab.evaluate("document.documentElement.scrollWidth") <= 380
        tab.close()

        page.get_by_role("link", name="Compare", exact=True).click()
        expect(page.get_by_role("row").filter(has=page.locator(".name", has_text=NAME))).to_contain_text(kept)
        page.get_by_role("button", name="Make the report").click()
        report, workbook, study = (
            download(page, f"Download the {n}", tmp_path) for n in ("report", "workbook", "study")
        )
        expect(page.get_by_role("heading", name="How should Testland spend")).to_be_visible()

    assert not errors
    assert all(url.startswith((address, "data:")) for url in requests)
    assert "&lt;b&gt;=Less" in report.read_text(encoding="utf-8")
    assert len(pd.read_excel(workbook, None, engine="openpyxl")) > 3

    shutil.rmtree(tmp_path / "results")
    zipfile.ZipFile(study).extractall(elsewhere := tmp_path / "elsewhere")
    subprocess.run([sys.executable, "-m", "hivctl", "run", "study.toml", "--out", "again"], cwd=elsewhere)
    yearly = hc.load(elsewhere / "again").yearly
    infections = yearly[yearly["output"] == "infections"].groupby("scenario")["mean"].sum().map(rounded)
    assert (infections[NAME], infections["optimal"], infections["On screen"]) == (kept, best, best)
