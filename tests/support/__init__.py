"""Helpers that the tests share."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside_data(name):
    """A file of the public data that is kept beside the checkout; the test is skipped where it is absent."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the outside data file {name}, which is not part of the repository")
    return path
