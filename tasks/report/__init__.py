"""Report: one self-contained page for each run."""
