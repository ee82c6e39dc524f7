"""What a reader of a fit should be told, in plain sentences."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivctl.calibration._diagnostics import R_HAT_LIMIT, stuck_walkers, valley

if TYPE_CHECKING:
    from hivctl.calibration._result import Fit


def review(fit: "Fit", check: pd.DataFrame) -> list[str]:
    """The gravest first. `check` is the posterior predictive check."""
    return [*_of_sampling(fit), *_of_data(fit, check), *_of_priors(fit)]


def _of_sampling(fit: "Fit") -> Iterator[str]:
    run, space = fit._run, fit._problem.space
    if not fit.converged:
        worst = space.names[run.diagnostics[0].argmax()]
        yield (
            f"The fit has not converged, so its draws are not to be trusted: R-hat is {fit.r_hat_max:.3f} for {worst} "
            f"(limit {R_HAT_LIMIT}), with {fit.ess_min:,.0f} effective draws ({run.min_ess:,.0f} needed). "
            "Raise max_steps, narrow the priors or fit fewer quantities."
        )
    if stuck := len(stuck_walkers(run.log_density)):
        yield f"{stuck} of {run.chain.shape[1]} walkers were stuck. See plot_trace()."
    coordinates = space.unconstrain(fit.draws.to_numpy().T)
    cuts = {name: (z, valley(z)) for name, z in zip(space.names, coordinates, strict=True)}
    shares = {name: np.mean(z < cut) for name, (z, cut) in cuts.items() if cut is not None}
    if shares and len(run.chain) >= 20:
        share = min(min(share, 1 - share) for share in shares.values())
        yield (
            f"The posterior has separate modes in {_listed(list(shares))}, one of them with {share:.0%} of the draws, "
            "so means and intervals can mislead. See plot_corner()."
        )
    if run.failed_solves > 0.01 * run.solves:
        yield (
            f"The model could not be solved at {run.failed_solves:,} of {run.solves:,} proposals, which were rejected. "
            "If it is undefined for some values, keep the priors away from them."
        )


def _of_data(fit: "Fit", check: pd.DataFrame) -> Iterator[str]:
    for index, inside in check.groupby("series")["inside"]:
        if len(inside) >= 4 and inside.mean() < 0.5:
            yield (
                f"The model does not follow {fit.series[int(str(index))].name}: only {inside.sum()} of its "
                f"{len(inside)} points are within the 95% predictive band."
            )


def _of_priors(fit: "Fit") -> Iterator[str]:
    shift = fit._movement["prior_shift"].abs()
    if far := list(shift.index[shift > 4]):
        yield f"The data conflict with the prior of {_listed(far)}, and moved it by over 4 standard deviations."
    if fit.unidentified:
        yield f"The data do not identify {_listed(fit.unidentified)}, for which the answer rests on the priors."


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
