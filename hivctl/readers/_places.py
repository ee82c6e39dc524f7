"""Names of countries as publishers and people spell them. Matching is exact: Niger is never Nigeria."""

import difflib
import gettext
import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from hivctl.readers._builtin import builtin_countries
from hivctl.readers._cells import tidy

# Spellings that ISO 3166 lacks. The first is the name that we print.
_NAMES = {
    "BHS": "Bahamas",
    "BRN": "Brunei",
    "CAF": "Central African Republic|Central African Rep",
    "CIV": "Côte d'Ivoire|Ivory Coast",
    "COD": "Democratic Republic of the Congo|DR Congo|DRC|RDC|RD Congo|Congo-Kinshasa|Zaire|Congo DRC|Democratic Congo",
    "COG": "Congo|Congo-Brazzaville|Republic of the Congo",
    "CPV": "Cabo Verde|Cape Verde",
    "EGY": "Egypt|Egypt, Arab Rep.",
    "FSM": "Micronesia|Micronesia, Fed. Sts.|Micronesia (country)",
    "GBR": "United Kingdom|UK|Great Britain|Britain",
    "HKG": "Hong Kong|Hong Kong SAR, China",
    "KOR": "South Korea|Korea, Rep.",
    "LAO": "Laos|Lao PDR",
    "MAC": "Macao|Macau|Macao SAR, China",
    "MKD": "North Macedonia|Macedonia|Macedonia, FYR|The former Yugoslav Republic of Macedonia",
    "MMR": "Myanmar|Burma",
    "PRK": "North Korea|DPRK|DPR Korea",
    "PSE": "Palestine|West Bank and Gaza|Occupied Palestinian territory",
    "RUS": "Russia",
    "SOM": "Somalia|Somalia, Fed. Rep.",
    "SWZ": "Eswatini|Swaziland|Eswatini (Swaziland)",
    "TLS": "Timor-Leste|East Timor",
    "TUR": "Türkiye|Turkey",
    "ARE": "United Arab Emirates|UAE",
    "VEN": "Venezuela|Venezuela, RB",
    "XKX": "Kosovo",
    "YEM": "Yemen|Yemen, Rep.",
    "ZAF": "South Africa|RSA",
}
_LANGUAGES = ("fr", "es", "pt")
_SHORT = {"dem": "democratic", "rep": "republic", "st": "saint", "peoples": "people"}
DIVISIONS = frozenset(
    "district county province state region zone departement departamento provincia distrito".split()  # noqa: SIM905
)
_FILLERS = {"the", "of", "and"}
_FOOTNOTE = re.compile(r"(?:\s*(?:\[\w{1,2}\]|\((?:\d{1,2}|[a-z])\)|\^))+$")
_REGION = re.compile(
    r"afri|sub.?sahar|asia|europ|americ|caribbean|pacific|oceania|mediterranean|middle east|world|global|income"
    r"|^(afr|amr|emr|eur|sear|wpr)o?$|^(ssa|esa|wca|mena|(?-i:LAC))$",
    re.IGNORECASE,
)


class Place(NamedTuple):
    """A country, or with no ISO code a region or a group of countries.

    A part of a country has its own name as `region`, and the country's ISO code as `parent` if that is known.
    """

    name: str
    iso3: str = ""
    region: str = ""
    parent: str = ""

    @property
    def key(self) -> str:
        """What is the same for every spelling of the place."""
        return self.iso3 or " ".join(_words(self.name))


NOWHERE = Place("")


def asked_place(text: object) -> Place:
    """The place that a user asks for. Here "Kenia" is a slip to point out, though in a file it is Spanish."""
    return find_place(str(text), translate=False)


@lru_cache(maxsize=65_536)
def find_place(text: str, *, translate: bool = True) -> Place:
    """The country with this name or ISO code. Any other text is a place of its own."""
    name = _FOOTNOTE.sub("", tidy(text))
    key = _key(name)
    if not key:
        return Place(name)
    for iso3, builtin in builtin_countries().items():
        if key in (iso3.lower(), _key(builtin)):
            return Place(builtin, iso3)
    if coded := re.fullmatch(r"(?i)[a-z]{2,3}: (.+)|(.+) \([a-z]{3}\)", name):
        key = _key(coded[1] or coded[2]) if key not in _index() else key
    code = _index().get(key) or _index().get("".join(_words(name))) or (translate and _translations().get(key))
    if code:
        return Place(country_names()[code], code)
    country, comma, part = name.partition(", ")
    if comma and len(country) > 3 and (parent := find_place(country).iso3):
        return Place(name, region=part, parent=parent)
    return Place(name)


def region_of(country: Place, region: str) -> Place:
    """A part of a country, named as in "Kenya, Nyanza"."""
    return Place(f"{country.name}, {region}", region=region, parent=country.iso3 or country.parent)


def region_key(name: str) -> str:
    """What is the same for every spelling of a region, with or without a word such as "Province"."""
    words = _words(name)
    return " ".join([word for word in words if word not in DIVISIONS] or words)


def place_of(name: str, code: str) -> Place:
    """The place in a row that has both a name and a code."""
    named = find_place(name)
    # A region's code may begin with its country's, as in MWI_1_2.
    coded = find_place(re.sub(r"^([A-Z]{3})[_.-]\d.*", r"\1", code))
    if not name or (coded.iso3 == "COD" and _key(name) == "congo"):
        return coded
    # Nigeria has a state named Niger. Codes of two letters are not always ISO's, so they decide nothing.
    if not coded.iso3 or named.region or named.iso3 == coded.iso3 or (named.iso3 and len(code) < 3):
        return named
    # A district may carry its country's code, so the code settles only a near miss, such as a lost accent.
    words = _words(name)
    known = _words(coded.name)
    alike = difflib.SequenceMatcher(None, " ".join(words), " ".join(known)).ratio() > 0.75
    if alike and not named.iso3 and not set(known) < set(words):
        return coded
    own = tidy(name) if named.iso3 else named.name
    return Place(own, region=own, parent=coded.iso3)


def is_region(name: str) -> bool:
    """Whether this names a group of countries, as opposed to a part of one."""
    return bool(_REGION.search(name))


def is_namesake(name: str, neighbours: Sequence[str]) -> bool:
    """Whether a name in a column of regions only looks like a country's, as Est does, or Niger beside Kano."""
    if len(name) <= 3:
        in_capitals = [other for other in neighbours if other.isupper() and not find_place(other).iso3]
        return not name.isupper() or len(in_capitals) > len(neighbours) / 2
    own = set(subdivisions().get(region_key(name), ())) - {find_place(name).iso3}
    return any(own.intersection(subdivisions().get(region_key(other), ())) for other in neighbours if other != name)


@cache
def subdivisions() -> dict[str, dict[str, str]]:
    """For each `region_key` in ISO 3166-2, the countries that have such a part, with its name there."""
    import pycountry

    codes = {country.alpha_2: country.alpha_3 for country in pycountry.countries}
    found: dict[str, dict[str, str]] = {}
    for part in pycountry.subdivisions:
        found.setdefault(region_key(part.name), {})[codes[part.country_code]] = part.name
    return found


@cache
def country_names() -> dict[str, str]:
    """Every country's usual name, by ISO code."""
    import pycountry

    names = {c.alpha_3: getattr(c, "common_name", c.name) for c in pycountry.countries}
    return names | {iso3: spellings.split("|")[0] for iso3, spellings in _NAMES.items()}


def fold(text: str) -> str:
    """`text` in lower case, without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold()


def _words(name: str) -> list[str]:
    words = re.findall(r"[^\W_]+", re.sub(r"['\u2018\u2019`.]", "", fold(name)))
    return [_SHORT.get(word, word) for word in words if word not in _FILLERS]


def _key(name: str) -> str:
    """The words in any order, as in "Congo, Dem. Rep."."""
    return " ".join(sorted(_words(name)))


@cache
def _index() -> dict[str, str]:
    """ISO codes by key, and by the words run together, as in "SouthAfrica" and "cote-d-ivoire"."""
    import pycountry

    fields = ("alpha_2", "alpha_3", "name", "official_name", "common_name")
    names = [(getattr(country, field, ""), country.alpha_3) for country in pycountry.countries for field in fields]
    names += [(name, iso3) for iso3, spellings in _NAMES.items() for name in (iso3, *spellings.split("|"))]
    return {key: iso3 for name, iso3 in names for key in (_key(name), "".join(_words(name))) if key}


@cache
def _translations() -> dict[str, str]:
    import pycountry

    index = {}
    for language in _LANGUAGES:
        catalogue = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True)
        for country in pycountry.countries:
            for field in ("name", "common_name"):
                if name := getattr(country, field, ""):
                    index[_key(catalogue.gettext(name))] = country.alpha_3
    return index
