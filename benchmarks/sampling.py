"""Effective draws a second from Kenya's posterior, for the worst parameter, on one core."""

import signal
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy import special

import hivctl as hc
from benchmarks import kenya
from benchmarks.measure import agree, cheapest, isolated, processor_time, spread, table, worst_error
from benchmarks.peers import with_odeint, written_out
from benchmarks.peers.cascade import OUTPUTS
from benchmarks.peers.posterior import evidence, gaussian_prior, log_posterior
from hivctl.calibration._diagnostics import diagnose
from hivctl.calibration._posterior import Posterior
from hivctl.dynamics import BatchSolver

MODELS = "cascade", "national"
_SEEDS = range(1, 4)
# The peers' solvers need only be this accurate, at some draws from the posterior.
_TOLERANCE = 1e-4
_POINTS = 192
_EXACT_STEPS = 32
# emcee needs at least twice as many walkers as there are parameters.
_WALKERS = {"cascade": 64, "national": 192}
_STEPS = {"cascade": 20_000, "national": 1_500}
_THIN = 20
# Time is charged to the innermost of these files on the stack.
_PARTS = {
    "solving": "_integrate _batch",
    "CVODES checks": "_cvodes",
    "priors and likelihood": "_likelihood _posterior",
    "fitting the proposal": "_mixture _emulator _transport",
    "proposing and accepting": "_moves",
    "R-hat and ESS": "_diagnostics",
}
_REST = "set-up, finding the peak and the rest"


class Measured(NamedTuple):
    """A sampler's figures. A figure that was not measured is an empty string."""

    seconds: float | str
    compiling: float | str
    evaluations: float  # For each effective draw.
    speeds: np.ndarray  # Effective draws a second, for each seed.
    megabytes: float | str


def run() -> Iterator[str]:
    rows = []
    shares = []
    for model in MODELS:
        (ours, parts), memory = isolated(_ours, model)
        shares.append(parts)
        rows.append(_row(model, "hivctl", ours._replace(megabytes=memory), "1"))
        peers = {"emcee's default move, odeint": isolated(_emcee, model)[0]}
        if model == "cascade":
            nuts, memory = isolated(_nuts)
            peers["NumPyro NUTS"] = nuts._replace(megabytes=memory)
        rows += [_row(model, name, peer, spread(ours.speeds / peer.speeds)) for name, peer in peers.items()]
    yield table("Model|Sampler|Time, s|Compile, s|Evaluations a draw|Draws a second|Peak MB|Time over hivctl's", rows)
    rows = [[part, *(f"{parts.get(part, 0):.0%}" for parts in shares)] for part in [*_PARTS, _REST]]
    yield table("|".join(["Part of a fit", *MODELS]), rows)


def _row(model: str, sampler: str, found: Measured, ratio: str) -> list[Any]:
    speed = np.median(found.speeds)
    return [model, sampler, found.seconds, found.compiling, found.evaluations, speed, found.megabytes, ratio]


def _ours(model: str) -> tuple[Measured, dict[str, float]]:
    """The whole of `fit_country` for each seed, after one fit has loaded the libraries and compiled the kernel."""
    kenya.fit(0, model)
    runs = []
    for seed in _SEEDS:
        found, seconds = processor_time(partial(kenya.fit, seed, model))
        runs.append((seconds, found.fit.ess_min, found.fit.solves))
    times, ess, solves = np.transpose(runs)
    measured = Measured(np.median(times), "", np.median(solves / ess), ess / times, "")
    return measured, _shares(partial(kenya.fit, 1, model))


class _Target:
    """Kenya's posterior, with hivctl's accurate answers at some of its draws."""

    def __init__(self, model: str) -> None:
        self.fit = fit = kenya.fit(model=model)
        self.years = int(fit.last_year - fit.start)
        self.times = fit.start + np.arange(self.years + 1.0)
        self.sets = fit.fit.sample(_POINTS).to_numpy()
        self.posterior = Posterior(fit.fit._problem)
        self.points = self.posterior.space.unconstrain(self.sets.T).T
        self.solver = BatchSolver(kenya.system(fit), OUTPUTS, self.times, fit.start)
        self.exact = self.solver.at(_EXACT_STEPS)(self.sets)
        self.densities = self.posterior.evaluate(self.points, self.posterior.observer.solver.at(_EXACT_STEPS))[0]

    def cheapest(self, settings: Iterable[Any], solver: Callable[[Any], Any], count: int = _POINTS) -> Any:
        """The first of a solver's settings that is accurate enough at `count` of the draws."""

        def error(setting: Any) -> float:
            return worst_error(solver(setting)(self.sets[:count]), self.exact[:count])

        return cheapest(settings, error, _TOLERANCE)[0]

    def by_hand(self) -> tuple[Any, tuple[Any, Any]]:
        """For `cascade`: the numbers in the peers' own equations, and the terms of their log posterior."""
        fit = self.fit.fit
        terms = [evidence(series, fit.start) for series in fit.series], gaussian_prior(fit.priors)
        return kenya.inputs(self.fit, self.years), terms


def _emcee(model: str) -> Measured:
    """It would take hours, so the time of one evaluation and the evaluations for a draw are measured apart."""
    target = _Target(model)
    seconds = _cascade_evaluation(target) if model == "cascade" else _national_solve(target)
    posterior = target.posterior
    posterior.stepper.tune(target.sets)
    walkers = _WALKERS[model]
    sampler = emcee.EnsembleSampler(walkers, target.sets.shape[1], lambda z: posterior.evaluate(z)[0], vectorize=True)
    start = emcee.State(target.points[:walkers], random_state=np.random.RandomState(1).get_state())
    sampler.run_mcmc(start, _STEPS[model] // _THIN, thin_by=_THIN)
    evaluations = walkers * _STEPS[model] / _least_ess(sampler.get_chain())
    return Measured("", "", evaluations, np.array([1 / (seconds * evaluations)]), "")


def _cascade_evaluation(target: _Target) -> float:
    inputs, terms = target.by_hand()
    solver = partial(with_odeint.solver, inputs)
    solve = solver(target.cheapest(with_odeint.SETTINGS, solver))
    density = log_posterior(np, special, lambda values: solve(values[None])[0], *terms)
    found, seconds = processor_time(lambda: [density(point) for point in np.log(target.sets)])
    agree("Log densities with odeint", np.ptp(found - target.densities), 0.02)
    return seconds / _POINTS


def _national_solve(target: _Target, count: int = 8) -> float:
    """The likelihood's own time is left out."""
    solver = partial(written_out.solver, kenya.system(target.fit), OUTPUTS, target.times)
    solve = solver(target.cheapest(with_odeint.SETTINGS, solver, count))
    return processor_time(lambda: solve(target.sets[:count]))[1] / count


def _nuts() -> Measured:
    target = _Target("cascade")
    inputs, terms = target.by_hand()
    steps = target.cheapest(range(1, 25), target.solver.at)
    peak = np.log(target.fit.fit.best.to_numpy())
    nuts = import_module("benchmarks.peers.with_numpyro").sample(inputs, terms, steps, peak, np.log(target.sets))
    agree("Log densities with JAX", np.ptp(nuts["densities"] - target.densities), 0.02)
    logs = np.log(target.fit.draws.to_numpy())
    gaps = (nuts["chain"].mean(axis=(0, 1)) - logs.mean(axis=0)) / logs.std(axis=0)
    agree("Posterior means, in standard deviations,", np.abs(gaps).max(), 0.2)
    ess = _least_ess(nuts["chain"])
    return Measured(nuts["seconds"], nuts["compiling"], nuts["gradients"] / ess, np.array([ess / nuts["seconds"]]), "")


def _least_ess(chain: np.ndarray) -> float:
    return float(diagnose(chain)[1:].min())


def _shares(work: Callable[[], Any]) -> dict[str, float]:
    """Where the time goes, from a look at the stack every few milliseconds."""
    parts = {name: part for part, names in _PARTS.items() for name in names.split()}
    seconds = Counter[str]()
    last = time.process_time()
    package = Path(hc.__file__).parent

    def look(_: int, frame: Any) -> None:
        nonlocal last
        files = []
        while frame:
            files.append(frame.f_code.co_filename)
            frame = frame.f_back
        ours = [Path(file).stem for file in files if file.startswith(str(package))]
        # Within a move, the mixture or the emulator is proposing.
        skipped = _PARTS["fitting the proposal"].split() if "_moves" in ours else []
        found = (parts[name] for name in ours if name in parts and name not in skipped)
        now = time.process_time()
        seconds[next(found, _REST)] += now - last
        last = now

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return {part: spent / seconds.total() for part, spent in seconds.most_common()}
