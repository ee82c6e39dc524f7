"""A table written in random combinations of forms reads back as the same table."""

import csv
import io
import itertools
import warnings

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hivctl as hc

COUNTRIES = {
    "CIV": ["Côte d'Ivoire", "Ivory Coast"],
    "COD": ["Congo, Dem. Rep.", "DR Congo"],
    "COG": ["Congo", "Congo, Rep."],
    "NER": ["Niger", "NER"],
    "NGA": ["Nigeria"],
    "SWZ": ["Swaziland", "Eswatini"],
}
HEADINGS = {
    "prevalence": ["Prevalence (%)", "Prevalence of HIV, total (% of population ages 15-49)", "hiv_prevalence_pct"],
    "plhiv": ["PLHIV", "Estimated adults (15+) living with HIV"],
}
YEARS = ["{0}", "{0}.0", "{0} [YR{0}]", "{0}-{1:02}", "{0}-07-01", "01/07/{0}"]
SHARES = ["{:.1f}", "{:.1f}%", "{:.1f}*", " {:.1f}\u00a0"]
COUNTS = [str, "{:,}".format, lambda n: f"{n:,}".replace(",", " "), lambda n: f"{n:,}".replace(",", "\u00a0")]
COUNTS.append(lambda n: f"{n / 1e6:.4f} m")


def one_of(*options):
    return st.sampled_from(options)


@st.composite
def tables(draw):
    """The true rows, and a grid of cells that shows them."""
    indicator = draw(one_of(*HEADINGS))
    names = {iso3: draw(one_of(*COUNTRIES[iso3])) for iso3 in draw(st.sets(one_of(*COUNTRIES), min_size=1, max_size=3))}
    years = draw(st.lists(st.integers(1990, 2024), min_size=2, max_size=4, unique=True))
    mark = draw(one_of(".", ","))
    bounds = draw(one_of("none", "inline", "columns"))
    share = draw(one_of(*SHARES))
    count = draw(one_of(*COUNTS))
    year_form = draw(one_of(*YEARS))

    def show(n):
        return (share.format(n / 10) if indicator == "prevalence" else count(n * 3100)).replace(".", mark)

    def true(n):
        return n / 10 if indicator == "prevalence" else n * 3100

    truth = []
    cells = {}
    for iso3 in sorted(names):
        for year in years:
            n = draw(st.integers(2, 900))
            width = 3 if bounds == "columns" else 1
            kind = draw(one_of("", "", "", "<", "&lt;", ">", "missing")) if truth else ""
            if kind == "missing":
                cells[iso3, year] = [draw(one_of("", "..", "...", "NA", "No data"))] * width
            elif kind or bounds == "none":
                cells[iso3, year] = [kind + show(n), "", ""][:width]
                truth.append((iso3, year, indicator, true(n), -1, -1, kind.replace("&lt;", "<")))
            else:
                three = [show(n), show(n - 1), show(n + 5)]
                cells[iso3, year] = three if width == 3 else ["{} [{}\u2013{}]".format(*three)]
                truth.append((iso3, year, indicator, true(n), true(n - 1), true(n + 5), ""))
    shown = {year: year_form.format(year, (year + 1) % 100) for year in years}
    return sorted(truth), _lay_out(draw, draw(one_of(*HEADINGS[indicator])), names, shown, cells)


def _lay_out(draw, heading, names, years, cells):
    place = draw(one_of("Country", "Entity", "Location"))
    time = draw(one_of("Year", "Period", "Time"))
    width = len(next(iter(cells.values())))
    parts = draw(one_of(["Value", "Lower", "Upper"], ["Estimate", "Low", "High"]))[:width]
    long = [[names[iso3], years[year], *figure] for (iso3, year), figure in cells.items()]
    wide = [[name, *(cell for year in years for cell in cells[iso3, year])] for iso3, name in sorted(names.items())]
    top = [[place, *(cell for year in years.values() for cell in [year, "", ""][:width])]]
    top += [["", *parts * len(years)]] * (width > 1)
    grid = draw(
        one_of(
            [[place, time, heading, *parts[1:]], *long],
            [["Indicator", place, time, *parts], *([heading, *row] for row in long)],
            [["", "", heading], [place, time, *parts], *long],
            [[heading], *top, *wide],
            [["Series" if row is top[0] else "", *row] for row in top] + [[heading, *row] for row in wide],
        )
    )
    titles = draw(one_of([], [["Annual report"], ["Last updated", "2024-02-21"], []]))
    grid = titles + grid + draw(one_of([], [[], ["Source: a ministry, 2024"], ["* Provisional"]]))
    grid.insert(draw(st.integers(0, len(grid))), draw(one_of([], ["", "", ""])))
    case = draw(one_of(str, str.upper, str.lower))
    return [[case(cell) for cell in row] for row in grid]


@settings(max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    table=tables(),
    encoding=one_of("utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"),
    delimiter=one_of(",", ";", "\t"),
    end=one_of("\n", "\r\n", "\r"),
    quoting=one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
)
def test_every_form_reads_back(write, workbook, table, encoding, delimiter, end, quoting):
    truth, grid = table
    if encoding == "xlsx":
        path = workbook({"Sheet1": grid})
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(grid)
        path = write(text.getvalue().encode(encoding))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HivctlWarning)
        rows = hc.read_data(path)[["iso3", "year", "indicator", "value", "lower", "upper", "censored"]]
    assert sorted(rows.fillna(-1).itertuples(index=False, name=None)) == truth


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(
        st.lists(
            one_of(
                "", "", "Year", "2001", "2002", "Kenya", "Country", "prevalence", "lower", "6.5", "<1", "n", "women"
            ),
            max_size=5,
        ),
        max_size=6,
    )
)
def test_a_jumble_is_read_or_refused_and_never_crashes(read, grid):
    try:
        rows = read("\n".join(map(",".join, grid)))
    except hc.InputError as error:
        assert "table.csv" in str(error)
    else:
        assert {year for year, _ in rows} <= {2001, 2002}


# For each label: the headings of its column, and how each of its values may be written.
STRATA = {
    "sex": (
        ["Sex", "Sexes", "Gender", "Genre"],
        {"female": ["Female", "Women", "Féminin", "Femmes"], "male": ["Male", "Men", "Masculin", "Hommes"]},
    ),
    "ages": (
        ["Age", "Age groups", "Tranches d'âge", "age_band"],
        {"15-24": ["15-24", "15 to 24", "15 à 24 ans"], "50+": ["50+", "50 and over", "50 ans et plus"]},
    ),
    "group": (
        ["Group", "Key populations", "kp", "Cibles"],
        {"sex_workers": ["Sex workers", "SW"], "pwid": ["People who inject drugs", "PWID", "UDI"]},
    ),
    "region": (
        ["Region", "Provinces", "Districts", "Régions"],
        {"Lakeside": ["Lakeside"], "Upland": ["Upland"]},
    ),
}
UNSTATED = {"sex": "all", "ages": "", "group": "all", "region": ""}
MEASURES = {
    "prevalence": ["HIV prevalence (%)", "Prévalence du VIH (%)"],
    "art_coverage": ["ART coverage (%)"],
    "on_art": ["Number on ART", "People receiving antiretroviral therapy (#)"],
}
# Columns that publishers add, and that say nothing of the figures.
CLUTTER = {"URL": "https://example.org/men-%28-%29", "Notes": "low response among women", "DataId": "1549"}


@st.composite
def stratified_tables(draw):
    """The true rows, a grid that shows them, and a file's name. Each label is stated in one place, or in none."""
    measure = draw(one_of(*MEASURES))
    heading = [draw(one_of(*MEASURES[measure]))]
    titles = []
    name = ["export"]
    columns = {}
    choices = {}
    for label, (headings, spellings) in STRATA.items():
        place = draw(one_of("none", "column", "column", "heading", "title", "name"))
        value = draw(one_of(*spellings))
        words = draw(one_of(*spellings[value]))
        if label == "region":
            words += " Province"
        if place == "column":
            columns[label] = draw(one_of(*headings))
            choices[label] = {one: draw(one_of(*written)) for one, written in spellings.items()}
        elif place == "none" or (label, place) == ("region", "heading"):
            choices[label] = {UNSTATED[label]: ""}
        else:
            {"heading": heading, "title": titles, "name": name}[place].append(words)
            choices[label] = {value: ""}
    clutter = sorted(draw(st.sets(one_of(*CLUTTER))))
    in_rows = draw(st.booleans())
    named = ", ".join(heading)
    grid = [[title] for title in titles]
    grid.append([*columns.values(), "Year", *clutter, *(["Indicator", "Value"] if in_rows else [named])])
    truth = []
    for values in itertools.product(*choices.values()):
        labels = dict(zip(choices, values, strict=True))
        for year in (2010, 2015):
            figure = draw(st.integers(2, 99))
            truth.append((measure, *values, year, figure))
            cells = [*(choices[label][labels[label]] for label in columns), year, *map(CLUTTER.get, clutter)]
            grid.append([*cells, named, figure] if in_rows else [*cells, figure])
    return sorted(truth), grid, draw(one_of(" - ", "_")).join(name) + ".csv"


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(table=stratified_tables(), delimiter=one_of(",", ";"))
def test_every_label_reads_back_wherever_it_is_stated(read, table, delimiter):
    truth, grid, name = table
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(grid)
    assert sorted(read(text.getvalue(), "measure sex ages group region year value", name)) == truth
