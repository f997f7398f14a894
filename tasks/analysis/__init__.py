"""The study's own analysis: its table with the faults marked, and what the faults did to its answer."""
