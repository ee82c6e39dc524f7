"""Run every experiment that needs no arguments. Results go to results/experiments, under the current folder."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

here = Path(__file__).resolve()
scripts = {path.stem: path for path in sorted(here.parent.glob("[!_]*.py")) if path != here}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"run only these: {', '.join(scripts)}")
names = parser.parse_args().names or list(scripts)
if unknown := [name for name in names if name not in scripts]:
    parser.error(f"there is no experiment {unknown[0]!r}. Choose from {', '.join(scripts)}")

outcomes = {}
for name in names:
    print(f"\n== {name}", flush=True)
    began = time.perf_counter()
    run = subprocess.run([sys.executable, scripts[name]], stderr=subprocess.PIPE, text=True, errors="replace")
    if run.returncode == 2 and "arguments are required" in run.stderr:
        outcomes[name] = "skipped: it needs arguments"
        continue
    print(run.stderr, end="", file=sys.stderr)
    outcomes[name] = f"{'FAILED' if run.returncode else 'done'} in {time.perf_counter() - began:.0f} s"

print("", *(f"{name:<24}{outcome}" for name, outcome in outcomes.items()), sep="\n")
sys.exit(any(outcome.startswith("FAILED") for outcome in outcomes.values()))
