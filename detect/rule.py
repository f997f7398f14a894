"""Which rule a run was judged by."""

# Raise it whenever the calibrated method would give other numbers for the same data. A run without one had rule 1.
RULE_VERSION = 4
