"""Figures for everyone, flagged or not: caseloads, adjusted means over time, and the agreement of repeats."""
