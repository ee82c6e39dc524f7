"""How near a fit comes to the figures that it saw, and to those that it did not."""

import numpy as np
import pandas as pd

_TREND_YEARS = 5


def in_sample(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """A row for each fitted indicator. Surveys count only where there are no estimates."""
    found = {}
    fitted = _beside_model(observations[observations["fitted"]], trajectories)
    for name, rows in fitted.groupby("indicator", sort=False):
        miss = rows["median"] - rows["value"]
        published = rows["upper"] - rows["lower"]
        found[name] = {
            "figures": len(rows),
            "rmse_of_peak": np.sqrt((miss**2).mean()) / (rows["value"].max() or np.nan),
            "mean_miss": miss.abs().mean(),
            "band_ratio": ((rows["high"] - rows["low"]) / published.where(published > 0)).dropna().median(),
        }
    return pd.DataFrame.from_dict(found, orient="index")


def ratios(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.Series:
    """For each indicator, the sum of its figures over that of the model's medians."""
    sums = _beside_model(observations, trajectories).groupby("indicator")[["value", "median"]].sum()
    return sums["value"] / sums["median"]


def held_back(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """Mean relative errors of the median, of a straight line through the last five years, and of no change."""
    found = {}
    for name, rows in _beside_model(observations, trajectories).groupby("indicator", sort=False):
        seen = rows[rows["fitted"]]
        later = rows[~rows["fitted"] & (rows["value"] > 0)]
        if seen.empty or later.empty:
            continue
        year = seen["year"].iloc[-1]
        last = seen["value"].iloc[-1]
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
        tables.append(rows.assign(**{k: np.interp(rows["time"], path["year"], path[v]) for k, v in columns.items()}))
    return pd.concat(tables)
