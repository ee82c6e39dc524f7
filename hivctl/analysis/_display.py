"""Results as a reader sees them: paragraphs and tables, with many compartments gathered by stage and label."""

import html
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from hivctl.base import number
from hivctl.epi import Model

Blocks = list[str | pd.DataFrame]

_WIDTH = 100

# With more compartments than this, a reader is better served by totals.
MOST_LISTED = 16
_MOST_NAMED = 3


def as_text(blocks: Blocks) -> str:
    """For a terminal."""
    return "\n\n".join(
        textwrap.fill(block, _WIDTH) if isinstance(block, str) else block.to_string(float_format=number, na_rep="-")
        for block in blocks
    )


def as_html(blocks: Blocks) -> str:
    """For a notebook."""
    return "".join(
        f"<p>{html.escape(block)}</p>" if isinstance(block, str) else block.to_html(float_format=number, na_rep="-")
        for block in blocks
    )


def is_large(model: Model) -> bool:
    """Whether its compartments are too many to list."""
    return len(model.compartments) > MOST_LISTED


def by_stage(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """A table with a row for each compartment, made short for a large model.

    Compartments are added up under the name that they had before stratifying. If those are still too many, the
    smallest are added up as well.
    """
    if not is_large(model):
        return table
    stages = [model.compartments[name].base if name in model.compartments else name for name in table.index]
    table = table.groupby(pd.Index(stages), sort=False).sum(min_count=1)
    if len(table) <= MOST_LISTED:
        return table
    kept = table.index.isin(table.abs().max(axis=1).nlargest(MOST_LISTED - 1).index)
    others = table[~kept].sum().to_frame(f"{(~kept).sum()} others").T
    return pd.concat([table[kept], others])


def by_label(model: Model, table: pd.DataFrame, dimension: str) -> pd.DataFrame:
    """The rows added up by stratum. People to whom the dimension does not apply are left out."""
    strata = [
        model.compartments[name].labels.get(dimension) if name in model.compartments else None for name in table.index
    ]
    return table.groupby(pd.Index(strata), sort=False).sum(min_count=1)


def shared_labels(model: Model, names: Sequence[str]) -> dict[str, str]:
    """The labels that all these compartments have in common."""
    first, *others = (model.compartments[name].labels for name in names)
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}


def listed(names: Iterable[str], most: int = _MOST_NAMED, between: str = ", ") -> str:
    """All the names if they are few, and otherwise the first and a count."""
    names = list(names)
    if len(names) <= most:
        return between.join(names)
    return f"{between.join(names[: most - 1])} and {len(names) - most + 1} others"


def short_names(model: Model, sets: Sequence[Sequence[str]]) -> list[str]:
    """A different name for each set of compartments: the labels that set it apart, or else its members."""
    names = []
    for members in sets:
        labels = shared_labels(model, members)
        outsiders = [name for other in sets if other is not members for name in other]
        shared_outside = any(labels.items() <= model.compartments[name].labels.items() for name in outsiders)
        if labels and not shared_outside:
            names.append(", ".join(labels.values()))
        else:
            names.append(listed(members, between=" + "))
    return names


def typical_stratum(model: Model) -> dict[str, str]:
    """The labels of the one stratum whose equations stand for those of a large model. Empty for a small one."""
    if not is_large(model):
        return {}
    first = next((flow.target for flow in model.flows if flow.infection), None) or next(iter(model.compartments))
    return dict(model.compartments[first].labels)
