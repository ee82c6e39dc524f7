"""The field's vocabulary: roles, kinds of flow, indicators, groups and ages."""

from hivctl.epi._indicators import (
    INDICATORS,
    ON_ART,
    Errors,
    Headings,
    Indicator,
    Quantity,
    Unit,
    heading_patterns,
    indicator_names,
)
from hivctl.epi._model import Model, decode_model, derived_outputs
from hivctl.epi._people import People, children_with_hiv, measures
from hivctl.epi._roles import LEVERS, Roles, flow_kinds
from hivctl.epi._strata import (
    ADULTS,
    ALL,
    CHILDREN,
    GENERAL,
    KEY_POPULATIONS,
    OLDEST,
    PRIME_AGES,
    SEXES,
    age_distance,
    age_span,
    group_label,
    is_adult,
)

__all__ = [
    "ADULTS",
    "ALL",
    "CHILDREN",
    "GENERAL",
    "INDICATORS",
    "KEY_POPULATIONS",
    "LEVERS",
    "OLDEST",
    "ON_ART",
    "PRIME_AGES",
    "SEXES",
    "Errors",
    "Headings",
    "Indicator",
    "Model",
    "People",
    "Quantity",
    "Roles",
    "Unit",
    "age_distance",
    "age_span",
    "children_with_hiv",
    "decode_model",
    "derived_outputs",
    "flow_kinds",
    "group_label",
    "heading_patterns",
    "indicator_names",
    "is_adult",
    "measures",
]
