"""How near a fit comes to the figures that it saw, and to those that it did not."""

import numpy as np
import pandas as pd
from scipy import special

from hivctl.calibration import noise
from hivctl.planning.country._evidence import INDICATORS

# A model cannot follow a series if its typical miss is this many standard deviations of the series' errors.
_MISFIT = 2.0
_TREND_YEARS = 5


def in_sample(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """A row for each fitted indicator. Surveys count only where there are no estimates."""
    found = {}
    for name, rows in _beside_model(observations[observations["fitted"]], trajectories).groupby(
        "indicator", sort=False
    ):
        miss, kind = rows["median"] - rows["value"], INDICATORS[str(name)]
        scale = special.ndtri if kind.noise is noise.ProbitNormal else np.log
        # Rounding explains half a step of any miss, and published bounds can allow more than the usual error.
        nearest = rows["median"].clip(rows["value"] - rows["resolution"] / 2, rows["value"] + rows["resolution"] / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.fmax(kind.sd, (scale(rows["upper"]) - scale(rows["lower"])) / 3.92)
            standard = (scale(rows["median"]) - scale(nearest)) / sd
        published = rows["upper"] - rows["lower"]
        found[name] = {
            "figures": len(rows),
            "rmse_of_peak": np.sqrt((miss**2).mean()) / (rows["value"].max() or np.nan),
            "mean_miss": miss.abs().mean(),
            "standard_miss": np.sqrt((standard**2).mean()),
            "band_ratio": ((rows["high"] - rows["low"]) / published.where(published > 0)).dropna().median(),
        }
    return pd.DataFrame.from_dict(found, orient="index")


def misfits(agreement: pd.DataFrame) -> list[str]:
    """A sentence for each series that the model cannot follow."""
    return [
        f"This model cannot follow the figures of {INDICATORS[str(name)].label}: it typically misses them by "
        f"{row['rmse_of_peak']:.0%} of their peak, {row['standard_miss']:.1f} times their own error. "
        "Its intervals are too narrow to rely on."
        for name, row in agreement.iterrows()
        if row["standard_miss"] > _MISFIT
    ]


def held_back(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """Mean relative errors of the median, of a straight line through the last five years, and of no change."""
    found = {}
    for name, rows in _beside_model(observations, trajectories).groupby("indicator", sort=False):
        seen, later = rows[rows["fitted"]], rows[~rows["fitted"] & (rows["value"] > 0)]
        if seen.empty or later.empty:
            continue
        year, last = seen["year"].iloc[-1], seen["value"].iloc[-1]
        span = min(_TREND_YEARS, year - seen["year"].iloc[0]) or 1
        slope = (last - np.interp(year - span, seen["year"], seen["value"])) / span
        rules = {"model": later["median"], "line": last + slope * (later["year"] - year), "no_change": last}
        found[name] = {
            "figures": len(later),
            **{f"{rule}_error": (guess / later["value"] - 1).abs().mean() for rule, guess in rules.items()},
            "in_band": later["value"].between(later["low"], later["high"]).mean(),
        }
    return pd.DataFrame.from_dict(found, orient="index")


def _beside_model(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """The exact figures, with the model's median and band in their years."""
    exact = observations[observations["censored"] == ""]
    tables = []
    for name, group in exact.groupby("indicator", sort=False):
        rows = (group if group["survey"].all() else group[~group["survey"]]).sort_values("year")
        path = trajectories[trajectories["output"] == name]
        columns = {"median": "median", "low": "lower", "high": "upper"}
        tables.append(rows.assign(**{k: np.interp(rows["year"], path["year"], path[v]) for k, v in columns.items()}))
    return pd.concat(tables)
