"""The download, against a loopback server that answers as the World Bank's documentation describes."""

import datetime
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

import hivctl as hc
from hivctl.readers import Sources, _worldbank

ERROR = [{"message": [{"id": "120", "key": "Invalid value", "value": "The provided parameter value is not valid"}]}]
HIV = {
    "SH.DYN.AIDS.ZS": {2024: None, 2011: 5.0, 2010: 5.2, 2009: 0.1},
    "SH.HIV.INCD.ZS": {2011: 3.1},
    "SH.HIV.ARTC.ZS": {2011: 25},
    "SH.HIV.1524.FE.ZS": {2011: 2.9, 2009: 0.1},
    "SH.HIV.1524.MA.ZS": {2011: 1.4},
    "SH.DYN.AIDS": {2011: 1_200_000, 2009: 500},
    "SH.HIV.0014": {2011: 90_000},
    "SH.HIV.INCD.14": {2011: 14_000},
    "SH.HIV.PMTC.ZS": {2011: 72},
    "SH.DYN.AIDS.FE.ZS": {2011: 61.5},
    "SH.HIV.INCD.50.P3": {2011: 0.9},
}
ARCHIVED = [{"message": [{"id": "175", "value": "The indicator was not found. It may have been deleted or archived."}]}]
PAGE = 3


def reply(path):
    url = urlsplit(path)
    query = {name: values[0] for name, values in parse_qs(url.query).items()}
    _, _, _, iso3, _, codes = url.path.split("/")
    bands = {2050: 4000, 2010: 1001} if query["source"] == "40" else {2011: 1100, 2010: 1000, 2009: 900}
    rows = [
        {"indicator": {"id": code}, "countryiso3code": iso3, "date": str(year)}
        | {"value": None if (code, year) == ("SP.POP.2024.MA", 2011) else value}
        for code in codes.split(";")
        for year, value in HIV.get(code, bands if code.startswith("SP.") else {}).items()
    ]
    page = int(query["page"])
    meta = {"page": page, "pages": str(-(-len(rows) // PAGE)), "total": len(rows)}
    return [meta, rows[(page - 1) * PAGE : page * PAGE]]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        answer = self.server.fault(self.path) or reply(self.path)
        if answer == "silence":
            self.server.finished.wait(5)
            return
        body = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(answer if isinstance(answer, int) else 200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as bank:
        bank.paths = []
        bank.fault = lambda path: None
        bank.finished = threading.Event()
        threading.Thread(target=bank.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HIVCTL_WORLD_BANK_URL", f"http://127.0.0.1:{bank.server_port}/v2")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_worldbank, "PAUSES_SECONDS", (0, 0))
        yield bank
        bank.finished.set()
        bank.shutdown()


def download(name="Tanzania"):
    return Sources(download=True).country(name)


def test_pages_nulls_and_the_sum_of_bands():
    place = download()
    assert place.table.value.tolist() == [0.001, 0.052, 0.05, 0.0031, 0.25]
    assert place.table.censored[0] == "<"
    assert (place.population_years, place.population_values) == ((2009, 2010, 2050), (12600, 14000, 56000))
    assert f"downloaded {datetime.date.today()}" in place.sources["prevalence"]
    assert not any("trend" in note for note in place.notes)


def test_only_the_option_uses_the_network_and_only_once(server):
    with pytest.raises(hc.InputError, match="--download"):
        Sources().country("Tanzania")
    assert not server.paths
    place = download()
    server.paths.clear()
    assert download() == Sources().country("Tanzania") == place
    assert not server.paths


def test_a_download_does_not_change_a_built_in_country_unasked():
    assert "downloaded" in download("Kenya").sources["prevalence"]
    assert "built in" in Sources().country("Kenya").sources["prevalence"]


def test_a_users_file_comes_first(write):
    place = Sources([write("year,prevalence\n2010,7\n")], download=True).country("Tanzania")
    assert place.sources["prevalence"] == "table.csv"
    assert "World Bank" in place.sources["population"]


@pytest.mark.parametrize("answer", [ERROR, 404, [{"page": 0, "pages": 0, "total": 0}, None]])
def test_without_a_projection_the_trend_is_extended(server, answer, cache):
    server.fault = lambda path: "source=40" in path and answer
    with pytest.warns(hc.HivctlWarning, match="projection.*not kept"):
        place = download()
    assert not cache.exists()
    assert place.population(2011) == pytest.approx(14000 * 1000 / 900)
    assert any("after 2010, so its trend is extended" in note for note in place.notes)


def test_a_projection_that_fails_to_arrive_is_asked_for_again_next_time(server, cache):
    server.fault = lambda path: "source=40" in path and 500
    with pytest.warns(hc.HivctlWarning, match="not kept"):
        assert download().population_years == (2009, 2010)
    assert not cache.exists()


@pytest.mark.parametrize("status", [400, 429, 503])
def test_a_passing_failure_is_retried(server, cache, status):
    server.fault = lambda path: server.paths.count(path) == 1 and path.endswith("page=1") and status
    assert len(download().table) == 5
    assert cache.exists()


def test_one_refusal_of_the_projection_is_not_the_last_word(server):
    server.fault = lambda path: "source=40" in path and sum("source=40" in seen for seen in server.paths) == 1 and ERROR
    assert download().population_years == (2009, 2010, 2050)


@pytest.mark.parametrize("answer", [ERROR, 400, 404])
def test_the_bands_may_be_among_the_projections_alone(server, cache, answer):
    server.fault = lambda path: "SP.POP" in path and "source=2&" in path and answer
    assert download().population_values == (14014, 56000)
    assert cache.exists()


def test_without_any_bands_the_population_is_the_uns(server):
    server.fault = lambda path: "SP.POP" in path and ARCHIVED
    with pytest.warns(hc.HivctlWarning, match="not kept"):
        assert "United Nations" in download().sources["population"]


@pytest.mark.parametrize(("code", "left"), [("SH.HIV.INCD.ZS", 4), ("SH.DYN.AIDS.ZS", 2), ("SH.HIV.1524.MA.ZS", 5)])
def test_one_archived_series_is_not_fatal(server, cache, code, left):
    server.fault = lambda path: f"{code}?" in path and ARCHIVED
    place = download()
    assert len(place.table) == left
    assert any(code in note for note in place.notes)
    assert cache.exists()


def test_a_series_by_sex_that_fails_to_arrive_is_asked_for_again_next_time(server, cache):
    server.fault = lambda path: "1524.FE" in path and 503
    with pytest.warns(hc.HivctlWarning, match="1524.FE.ZS.*not kept"):
        assert "female" not in set(download().labelled.query("measure == 'prevalence'").sex)
    assert not cache.exists()


def test_the_series_by_sex_and_age():
    rows = download().labelled.set_index(["measure", "sex", "ages", "year"])
    assert rows.value["prevalence", "female", "15-24", 2011] == 0.029
    assert rows.value["prevalence", "male", "15-24", 2011] == 0.014
    assert rows.value["women_share", "all", "15+", 2011] == 0.615
    assert rows.value["plhiv", "all", "0-14", 2011] == 90_000
    assert rows.value["new_infections", "all", "0-14", 2011] == 14_000
    assert rows.value["pmtct_coverage", "female", "", 2011] == 0.72
    assert rows.value["incidence", "all", "50+", 2011] == 0.0009
    assert rows.censored["plhiv", "all", "15+"].to_dict() == {2009: "<", 2011: ""}
    assert rows.censored["prevalence", "female", "15-24", 2009] == "<"


def test_a_download_of_format_1_still_serves(server, cache):
    figures = {"SH.DYN.AIDS.ZS": {"2010": 5.2}, "SH.HIV.INCD.ZS": {}, "SH.HIV.ARTC.ZS": {}, "population": {"2010": 9}}
    cache.mkdir()
    content = {"format_version": 1, "date": str(datetime.date.today()), "figures": figures}
    (cache / "world-bank-TZA.json").write_text(json.dumps(content))
    place = download()
    assert (place.table.value.tolist(), place.population_values, server.paths) == ([0.052], (9,), [])
    assert any("no series by sex and age" in note for note in place.labelled_notes)


@pytest.mark.parametrize(
    ("answer", "message", "tries"),
    [
        (ERROR, "parameter value is not valid", 3),
        (400, "HTTP 400", 3),
        (503, "HTTP 503", 3),
        (b'[{"page": 2, "pa', "cut short", 3),
        (b"<html>", "not in the form", 3),
        ([{"page": 2, "pages": 2, "total": 4}, []], "3 of 4 rows", 3),
    ],
)
def test_a_partial_reply_is_never_kept(server, cache, answer, message, tries):
    server.fault = lambda path: "page=2" in path.split("&") and answer
    with pytest.raises(hc.InputError, match=f"{message}.*--data"):
        download()
    assert len(server.paths) == 2 * tries
    assert not cache.exists()


def test_silence_times_out(server, monkeypatch):
    monkeypatch.setattr(_worldbank, "TIMEOUT_SECONDS", 0.05)
    server.fault = lambda path: "silence"
    with pytest.raises(hc.InputError, match="timed out"):
        download()


def test_a_country_without_prevalence(server):
    server.fault = lambda path: [{"page": 0, "pages": 0, "total": 0}, None]
    with pytest.raises(hc.InputError, match="publishes no HIV prevalence"):
        download("China")


def test_a_damaged_cache_is_reported_and_replaced(cache):
    place = download()
    (cache / "world-bank-TZA.json").write_text("{")
    with pytest.raises(hc.InputError, match=r"damaged.*--download"):
        Sources().country("Tanzania")
    assert download() == place


def test_a_cache_that_cannot_be_written_loses_nothing(cache):
    cache.write_text("a file in the folder's place")
    with pytest.warns(hc.HivctlWarning, match="HIVCTL_CACHE"):
        assert len(download().table) == 5
