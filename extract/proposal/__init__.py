"""The study file that `init` proposes.

`drafting` asks `guessing` for a proposal and `dry_run` to try it. `roles` is the table by which columns are chosen,
from the `vocabulary` of their names and the `evidence` of their cells. Every other guess has a module of its own.
"""
