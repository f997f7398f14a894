"""From a user's files, sources and frames to measurements; and the study file that `init` proposes.

`measurements.py` leads the way: sources/ > formats/ > rows/ > reshaping/. The last two read cells with values/.
"""
