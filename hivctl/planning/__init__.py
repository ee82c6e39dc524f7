"""The layer that knows about HIV and countries: fits, comparisons, plans and study files."""

from hivctl.planning._parallel import run_jobs

__all__ = ["run_jobs"]
