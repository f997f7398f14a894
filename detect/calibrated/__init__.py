"""The calibrated rule, as docs/methods/calibrated.md describes it. Start at `rule.py`."""
