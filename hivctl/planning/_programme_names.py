"""What a planner's words stand for: programmes by name, abbreviation or heading, and the people whom they serve."""

import re
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from hivctl.base import InputError
from hivctl.epi import Model, flow_kinds
from hivctl.planning._programme import Programme
from hivctl.readers import Cell, plain_name

# The field's phrases, each with the word that programmes' names use for it. Longer phrases come first.
_PHRASES = {
    r"(and )?(their |male )(clients and other )?(sexual )?partners( in high hiv incidence settings)?": "",
    r"(of hiv )?syphilis and hepatitis b|15 and above|(?<=children )under 15": "",
    r"(hiv )?treatment and differentiated service delivery": "art",
    r"(self|index|(community|facility) based) test(ing|s)|hivst|depistage": "testing",
    r"adherence (and )?retention( on art)?|retention (and )?adherence( on art)?|adherence( support)?": "retention",
    r"(people|persons) who use drugs|pw?ud": "pwid",
    r"(e|p)mtct|ptme|e?vt|(prevention of |elimination of )?(mother to child|vertical) transmission": "pmtct",
    r"pa?ediatrics?|peds?|child(ren)?( s)?": "children",
    r"treatment care (and )?support|care (and )?treatment( and support)?|treatment (and )?care|c (and )?t": "art",
    r"(traitement )?(anti ?retrovirals?|arvs?)( therapy| treatment| drugs| medicines)?|haart|tarv?": "art",
    r"opi(oi|a)(d|te) (agonist|substitution) (maintenance )?(therapy|treatment)": "opioid therapy",
    r"medication assisted (therapy|treatment)|methadone( maintenance)?|oamt|oat|ost|mmt|mat": "opioid therapy",
    r"needles? (and )?syringes?( exchange)?|(needle|syringe) exchange|nsep|nsp|needle": "needles",
    r"(counsell?ing (and )?)?(testing|tests?)( (and )?counsell?ing)?|hts|htc|hct|vct": "testing",
    r"(voluntary )?(medical )?(male )?circumcisions?|vmmc|mmc": "circumcision",
    r"pre ?exposure prophylaxis": "prep",
    r"(injectable|la|lai) prep|(long acting )?(lenacapavir|cabotegravir|cab la|len)( prep)?": "long acting prep",
    r"advanced hiv disease|ahd": "advanced disease",
    r"condoms? (and )?lubricants?|condom( social marketing)?|preservatifs?": "condoms",
    r"(female )?sex workers?( and their clients)?|fsws?|sws?|csws?": "sex workers",
    r"(gay men and other )?men who have sex with men|hsh": "msm",
    r"(people|persons) who inject( drugs)?|injecting drug users|idus?": "pwid",
    r"adolescent girls and young women|agyw|women aged 15 24": "young women",
    r"key populations?|kps?": "key populations",
}
_FILLERS = {"hiv", "aids", "and", "for", "of", "the", "among", "to", "service", "services", "adult", "adults"}
_FILLERS |= {"program", "programs", "programme", "programmes", "programming", "provision", "care"}
_FILLERS |= {"package", "packages", "comprehensive", "differentiated", "promotion", "distribution", "total"}
# Money for these people, with no product named, is mostly for things that are not modelled, such as schooling.
_PEOPLE = {"young", "women", "men", "children"}
# The number of a line, as in "1.2 ART", "ASC.03.01 ART", "Module 3: PMTCT" or "B. Testing".
_NUMBER = re.compile(r"(?i)(?:(?:asc|module)[ .]?)?(\d+(?:\.\d+)*)[.):]?(?:\s+|$)|(?:[a-z]|[ivx]+)[.)]\s+")
_KEY_POPULATIONS = ("outreach", "needles")
_PREVENTION = ("prep", "condoms", "circumcision", "opioid", *_KEY_POPULATIONS)
# Usual headings of a table of spending, each with the words of which its programmes have one.
_HEADINGS = {
    "prevention": _PREVENTION,
    "prev": _PREVENTION,
    "combination prevention": _PREVENTION,
    "key populations": _KEY_POPULATIONS,
    "key populations prevention": _KEY_POPULATIONS,
    "harm reduction": ("needles", "opioid"),
    "pwid": ("needles",),
    "prevention pwid": ("needles",),
    "treatment": ("art",),
}


class Match(NamedTuple):
    """The names of the programmes that are meant, and `by` what they were known."""

    names: tuple[str, ...] = ()
    by: str = ""


def programme_named(text: str, programmes: Sequence[Programme]) -> str | None:
    """The one programme that is meant, or None if there is none or there are several."""
    names = match_programmes(text, programmes).names
    return names[0] if len(names) == 1 else None


def match_programmes(text: str, programmes: Sequence[Programme]) -> Match:
    """The programmes that are meant. "PrEP" is all of its products, unless one programme has that very name."""
    for by, own in (("name", lambda each: each.name), ("label", lambda each: each.title)):
        if names := tuple(each.name for each in programmes if plain_name(own(each)) == plain_name(text)):
            return Match(names[:1], by)
    words = _words(text)
    known = {each.name: _words(each.name) for each in programmes}
    if not words:
        return Match()
    for each in programmes:
        if words in (known[each.name], _words(each.title)):
            return Match((each.name,), "abbreviation")
    names = _under_heading(words, known)
    return Match(names, "heading") if names else Match()


def programmes_mentioned(text: str, programmes: Sequence[Programme]) -> list[str]:
    """The programmes of which a line may be part, as "PrEP roll-out" may be."""
    products = _words(text) - _PEOPLE
    return [
        each.name for each in programmes if products & _words(each.name) & {"art", "testing", "pmtct", *_PREVENTION}
    ]


def line_number(text: str) -> tuple[int, ...]:
    """The number that a line starts with: (3, 1) for "ASC.03.01 ART"."""
    found = _NUMBER.match(text)
    return tuple(map(int, re.sub(r"(\.0+)+$", "", found[1]).split("."))) if found and found[1] else ()


def respelt(programme: Programme, defaults: Sequence[Programme], model: Model) -> Programme:
    """A user's row in the model's own spelling: "ART" for art, "Women" for female, "MSM" for msm."""
    changes: dict[str, str] = {}
    if programme.mechanism is None:
        changes["name"] = programme_named(programme.name, defaults) or programme.name
    for kind in ("sex", "age", "group"):
        if written := programme.labels.get(kind):
            labels = [_label(text, kind, model.dimensions.get(kind, [])) for text in written]
            if labels != written:
                changes[kind] = "; ".join(labels)
    known = {*model.parameters, *model.roles.levers, *flow_kinds(model)}
    if programme.changes:
        changes["changes"] = _changes(programme, known)
    return Programme(**programme.model_dump(exclude_unset=True) | changes)


def _changes(programme: Programme, known: Collection[str]) -> str:
    """In the model's spelling, "ART drop-out and drug deaths (60%)" is "art_dropout; drug_death=60%"."""

    def letters(text: str) -> str:
        return plain_name(text).replace("_", "").removesuffix("s")

    parts: dict[str, str] = {}
    for part in re.split(r"[;\n+&]|,(?!\d)|(?i: and )", programme.changes):
        sized = re.fullmatch(r"(.+?)\s*[=:( ]\s*([\d.,]+)\s*(%?)\)?", part.strip())
        kind, size = (sized[1], f"={sized[2].replace(',', '.')}{sized[3]}") if sized else (part.strip(), "")
        alike = [name for name in known if letters(name) == letters(kind)]
        kind = alike[0] if len(alike) == 1 else kind
        if kind in parts:
            raise InputError(f"Programme {programme.name!r} has {kind} twice in changes. Keep one.")
        if kind:
            parts[kind] = kind + size
    return programme.changes if list(parts) == programme.kinds else "; ".join(parts.values())


def _label(text: str, kind: Literal["sex", "age", "group"], strata: Collection[str]) -> str:
    """The model's stratum that has the same standard spelling, or else that spelling."""
    if text in strata:
        return text
    standard = Cell(text, "").label(kind)
    same = (each for each in strata if plain_name(Cell(each, "").label(kind)) == plain_name(standard))
    return next(same, standard)


def _under_heading(words: frozenset[str], known: dict[str, frozenset[str]]) -> tuple[str, ...]:
    for heading, members in _HEADINGS.items():
        if words == set(heading.split()):
            return tuple(name for name, own in known.items() if own & set(members))
    # Money for a key population, with no product named, is for its outreach.
    words -= {"prevention"}
    if words <= _PEOPLE:
        return ()
    people = words - {"condoms"}
    product = {"art" if word == "treatment" else word for word in words}
    for wanted in (people | {"outreach"} if people else words, product):
        if names := tuple(name for name, own in known.items() if wanted <= own):
            return names
    return ()


def _words(text: str) -> frozenset[str]:
    numbered = _NUMBER.match(text)
    plain = plain_name(text[numbered.end() if numbered else 0 :]).replace("_", " ")
    for phrase, word in _PHRASES.items():
        plain = re.sub(rf"\b({phrase})\b", word, plain)
    return frozenset(plain.split()) - _FILLERS
