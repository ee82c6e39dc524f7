"""Run benchmarks and print their tables as Markdown. Each case has a new process of its own."""

import argparse
import os
import platform
import sys
import time
from importlib import import_module, metadata

from benchmarks.measure import isolated

CASES = (
    "kernel",
    "cores",
    "sampling",
    "fits",
    "control",
    "optimisers",
    "scaling",
    "growth",
    "analysis",
    "everyday",
    "regions",
)
_PACKAGES = "casadi llvmlite numpy scipy emcee numba jax diffrax numpyro do-mpc sciris"


def report(case: str) -> str:
    return "\n\n".join(import_module(f"benchmarks.{case}").run())


def machine() -> str:
    with open("/proc/cpuinfo") as lines:
        name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    installed = {package.name.replace("_", "-"): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{package} {installed.get(package, 'missing')}" for package in _PACKAGES.split())
    cores = len(os.sched_getaffinity(0))
    load = os.getloadavg()[0]
    return f"{name}, {cores} cores, load {load:.1f}. Python {platform.python_version()}, {versions}."


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all by default")
    cases = parser.parse_args().cases or CASES
    status = 0
    if unknown := set(cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if sys.platform != "linux":
        parser.error("the benchmarks need Linux, to pin cores and read peak memory")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
    print(machine())
    for case in cases:
        print(f"\n## {case}\n", flush=True)
        began = time.perf_counter()
        try:
            print(isolated(report, case, cores=2)[0], flush=True)
        except ModuleNotFoundError as error:
            print(f"Not run: {error}. Install the peers with: pip install '.[bench]'")
            status = 1
        print(f"({case} took {time.perf_counter() - began:.0f} s)", file=sys.stderr)
    return status


if __name__ == "__main__":
    # By way of the module's own name, under which a new process can find `report`.
    sys.exit(import_module("benchmarks.__main__").main())
