"""Each module here is a section of the benchmark: it defines `measure()`, which yields `Row`s."""
