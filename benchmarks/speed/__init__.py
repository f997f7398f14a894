"""Speed benchmarks: `python -m benchmarks.speed [SECTION...]`."""
