"""hivctl against its peers, and against itself at ten times the size. Run `python -m benchmarks`."""
