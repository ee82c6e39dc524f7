"""The findings of an analysis and its caveats, as sentences and tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hivctl.analysis._disease_free import no_disease_free_state
from hivctl.analysis._display import MOST_LISTED, Blocks, by_label, by_stage, is_large, listed
from hivctl.analysis._reproduction import Reproduction
from hivctl.analysis._stability import Equilibrium
from hivctl.dynamics import improper_counters, latex
from hivctl.epi import Model

# R0 nearer to 1 than this is 1, to within the error of computing it.
AT_THRESHOLD = 1e-10
_AT_PERIODIC_THRESHOLD = 1e-7
_MOST_EQUILIBRIA = 5

_MOST_NAMED = 6
# A stratum is a core group if it has more than the first share of R0, and less than the second of the people.
_DOMINANT_SHARE = 0.8
_SMALL_SHARE = 0.1


def verdict(r0: float | None, equilibria: Sequence[Equilibrium], frozen_at: float | None = None) -> str:
    """What R0 and the equilibria mean together. `frozen_at` is given if the rates go on to change."""
    endemic = [e for e in equilibria if e.endemic]
    levels = listed((e.prevalence_text for e in endemic if e.stable), _MOST_EQUILIBRIA, " or ")
    lasting = f"a stable endemic state at a prevalence of {levels}"
    if frozen_at is not None:
        number = "there is no R0" if r0 is None else f"R0 is {r0:.5g}"
        return (
            f"With the rates held as at time {frozen_at:g}, {number}{f', and there is {lasting}' if levels else ''}. "
            "But the rates go on changing, so this does not say whether infection lasts. If they repeat, give their "
            "period with period= (--period) to find that out."
        )
    if r0 is None:
        found = f"There is {lasting}." if levels else "No stable endemic state was found."
        return f"There is no disease-free state, and so no R0. {found}"
    if abs(r0 - 1) < AT_THRESHOLD:
        return "R0 is 1, exactly at the threshold" + (f", and there is {lasting}." if levels else ".")
    if r0 < 1 and levels:
        return (
            f"R0 is {r0:.5g}, below 1, and yet there is {lasting}. A small outbreak dies out, but an established "
            "epidemic can persist: bringing R0 below 1 is not enough to end it."
        )
    if r0 < 1:
        return f"R0 is {r0:.5g}, below 1: a small outbreak dies out, and no stable endemic state was found."
    if levels:
        return f"R0 is {r0:.5g}, above 1: infection spreads, and there is {lasting}."
    if endemic:
        return f"R0 is {r0:.5g}, above 1: infection spreads, but no endemic state found is stable. It may oscillate."
    return f"R0 is {r0:.5g}, above 1: infection spreads, but no isolated endemic state was found."


def periodic_verdict(r0: float) -> str:
    """What R0 means for rates that repeat."""
    if abs(r0 - 1) < _AT_PERIODIC_THRESHOLD:
        return "R0 is 1, exactly at the threshold."
    if r0 < 1:
        return f"R0 is {r0:.5g}, below 1: from one period to the next, a small outbreak dies out."
    return f"R0 is {r0:.5g}, above 1: from one period to the next, infection spreads."


def verdict_on_proportions(r0: float, growth: float, population_growth: float) -> str | None:
    """For when the number infected and their share of the population move in opposite directions."""
    if growth * (growth + population_growth) >= 0:
        return None
    share, number, population = ("rises", "falls", "shrinks") if r0 > 1 else ("falls", "grows", "grows")
    return (
        f"R0 is {r0:.5g}, {'above' if r0 > 1 else 'below'} 1: in a small outbreak the infected share {share}. "
        f"Yet the number infected {number}, at a rate of {abs(growth + population_growth):.3g}, because the "
        f"population {population}."
    )


def main_equilibria(equilibria: Sequence[Equilibrium]) -> list[Equilibrium]:
    """As many as a table has room for: the disease-free state, the stable ones, and then the most infected."""
    ranked = sorted(equilibria, key=lambda e: (e is not equilibria[0], not e.stable, -e.prevalence))
    return [e for e in equilibria if e in ranked[:_MOST_EQUILIBRIA]]


def equilibrium_table(model: Model, equilibria: Sequence[Equilibrium]) -> pd.DataFrame:
    """A column for each equilibrium. A large model has its stages, and prevalence in each stratum."""
    sizes = pd.DataFrame([e.state for e in equilibria], columns=model.people).T
    parts = [by_stage(model, sizes), pd.DataFrame([[e.prevalence for e in equilibria]], index=["prevalence"])]
    if is_large(model):
        infected = sizes.mul([model.compartments[name].infected for name in sizes.index], axis=0)
        word = "infected share" if "prevalence" in model else "prevalence"
        for dimension in _dimensions(model):
            # One that applies only to the uninfected, such as circumcision, or only to the infected, has no prevalence.
            if len({c.infected for c in model.compartments.values() if dimension in c.labels}) < 2:
                continue
            prevalence = by_label(model, infected, dimension) / by_label(model, sizes, dimension)
            parts.append(prevalence.set_axis([f"{word}, {dimension} {stratum}" for stratum in prevalence.index]))
    leading = [e.eigenvalues.real.max() if e.eigenvalues.size else np.nan for e in equilibria]
    parts.append(pd.DataFrame([leading], index=["largest Re(eigenvalue)"]))
    return pd.concat(parts).set_axis([e.label for e in equilibria], axis=1)


def equilibrium_blocks(model: Model, equilibria: Sequence[Equilibrium]) -> Blocks:
    """The table of the main ones, and where to find the rest."""
    if not equilibria:
        return []
    shown = main_equilibria(equilibria)
    blocks: Blocks = [equilibrium_table(model, shown)]
    if len(shown) < len(equilibria):
        blocks.append(f"These are {len(shown)} of the {len(equilibria)} in .equilibria.")
    return blocks


def elasticity_blocks(model: Model, of_r0: Mapping[str, float], of_prevalence: Mapping[str, float]) -> Blocks:
    """Their table, which for a large model has only the strongest."""
    table = elasticity_table(of_r0, of_prevalence).round(4)
    if is_large(model) and len(table) > MOST_LISTED:
        return [table.head(MOST_LISTED), f"These are the strongest of the {len(table)} in .elasticities."]
    return [table] if len(table) else []


def elasticity_table(of_r0: Mapping[str, float], of_prevalence: Mapping[str, float]) -> pd.DataFrame:
    """A row for each parameter that has any effect, the strongest first."""
    heading = "of endemic prevalence" if of_r0 else "elasticity of endemic prevalence"
    columns = {name: found for name, found in (("elasticity of R0", of_r0), (heading, of_prevalence)) if found}
    table = pd.DataFrame(columns, index=list({**of_r0, **of_prevalence}), dtype=float)
    if not columns:
        return table
    return table[table.any(axis=1)].sort_values(table.columns[0], key=lambda e: -e.abs().round(9), kind="stable")


def parts_of_r0(model: Model, relation: str, parts: Mapping[str, float]) -> list[str]:
    """Sentences that split R0. `relation` is "caused by" or "among"."""
    table = pd.Series(parts, dtype=float).to_frame()
    sentences = []
    if shown := _nonzero(by_stage(model, table)):
        sentences.append(f"Parts of R0 {relation} each compartment: {shown}.")
    for dimension in _dimensions(model) if is_large(model) else []:
        if shown := _nonzero(by_label(model, table, dimension)):
            heading = f"By {dimension}" if sentences else f"Parts of R0 {relation} each {dimension}"
            sentences.append(f"{heading}: {shown}.")
    return sentences


def _nonzero(parts: pd.DataFrame) -> str:
    """Empty unless there are several."""
    shown = [f"{name} {part:.4g}" for name, part in parts[0].items() if part]
    return ", ".join(shown) if len(shown) > 1 else ""


def strain_sentences(r0_by_strain: Mapping[str, float], invasion: pd.DataFrame) -> list[str]:
    """Nothing, unless there are several strains."""
    if len(r0_by_strain) < 2:
        return []
    ranked = sorted(r0_by_strain, key=lambda name: -r0_by_strain[name])
    numbers = listed((f"{r0_by_strain[name]:.4g} in {name}" for name in ranked), MOST_LISTED, "; ")
    sentences = [f"R0 is the largest of those of the separate strains or groups: {numbers}."]
    if len(invasion) > MOST_LISTED:
        return [*sentences, f"Their {len(invasion)} invasion numbers are in .invasion."]
    for row in invasion[invasion["resident_stable"]].itertuples():
        able = "can" if row.number > 1 else "cannot"
        sentences.append(
            f"Where {row.resident} is endemic, {row.invader} {able} invade: its invasion number is {row.number:.4g}."
        )
    return sentences


def _dimensions(model: Model) -> list[str]:
    """Those with few enough strata to list."""
    return [dimension for dimension, strata in model.dimensions.items() if len(strata) <= MOST_LISTED]


def notes_on_fit(converged: bool, posterior: pd.DataFrame | None) -> list[str]:
    """None for a model that was not fitted."""
    notes = []
    if not converged:
        notes.append("The fit has not converged, so none of this is to be trusted.")
    if posterior is not None:
        chance = f" R0 is above 1 in {(posterior['r0'] > 1).mean():.0%} of draws." if "r0" in posterior else ""
        notes.append(f"Single values are at the posterior median.{chance}")
    return notes


def notes_on_model(
    reproduction: Reproduction, r0: float | None, r0_by_group: Mapping[str, float], equilibria: Sequence[Equilibrium]
) -> list[str]:
    """Those that follow from the model's structure and values. With an R0, the first equilibrium is free of disease."""
    field = reproduction.field
    model = field.model
    notes = []
    if r0 is None:
        notes.append(no_disease_free_state(reproduction.disease_free, field.values[0]))
    elif core := _core_group(model, r0_by_group, equilibria[0].state):
        notes.append(core)
    if field.proportions:
        notes.append("The population has no fixed size, so states are proportions and R0 allows for its growth.")
    if growing := [name for name in model.people if any(name not in e.state for e in equilibria)]:
        names = listed(growing, _MOST_NAMED)
        notes.append(f"{names} can grow for ever and affect nothing else, so may have no value here.")
    if diluting := [name for name in improper_counters(model) if name in field.states]:
        notes.append(
            f"If {listed(diluting, _MOST_NAMED)} only counts, make it with model.counter. As a compartment it is taken "
            "for people, and changes N and these results."
        )
    if r0 is not None and reproduction.disease_free.is_family:
        notes.append("There is a whole family of disease-free states. Shown is that before anyone was infected.")
    if (r0 is None or r0 > 1) and not any(e.endemic for e in equilibria) and (ends := field.sinks()):
        notes.append(f"Nobody leaves {listed(ends, _MOST_NAMED)}, and rates depend on it, if only through N.")
    if r0 == 0:
        notes.append("With R0 at zero its elasticities are undefined, and are given as 0.")
    return notes


def _core_group(model: Model, r0_by_group: Mapping[str, float], disease_free: Mapping[str, float]) -> str | None:
    """A caveat for when a small stratum sets R0, which then says little of everyone else."""
    table = pd.DataFrame({"r0": r0_by_group, "people": disease_free}, dtype=float).fillna(0)
    for dimension in model.dimensions:
        shares = by_label(model, table, dimension) / table.sum()
        for stratum in shares.index[(shares["r0"] > _DOMINANT_SHARE) & (shares["people"] < _SMALL_SHARE)]:
            return (
                f"R0 is set almost wholly by {dimension} {stratum}, {shares['people'][stratum]:.1%} of people. It says "
                "whether infection can last among them, and little about the size of the epidemic in everyone else."
            )
    return None


def latex_parameters(model: Model, table: pd.DataFrame) -> str:
    """The table of parameters as a paper prints it, without the columns that are empty."""
    rows = table.loc[:, (table != "").any()].rename(columns=str.capitalize)
    rows.insert(0, "Parameter", [latex.symbol(name) for name in table.index])
    return latex.table(rows, f"Parameters of the model {model.name}", figures=5)


def latex_elasticities(table: pd.DataFrame) -> str:
    """The table of elasticities as a paper prints it."""
    headings = [latex.Math(r"$\mathcal{R}_0$") if name.endswith("R0") else "Endemic prevalence" for name in table]
    rows = table.map(latex.signed).set_axis(headings, axis="columns")
    rows.insert(0, "Parameter", [latex.symbol(name) for name in table.index])
    return latex.table(rows, "Elasticities: the change in per cent for a rise of one per cent in each parameter")
