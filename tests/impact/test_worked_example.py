"""The manual's way from a confirmed fault to the sentence for the paper, and its notebook."""

import contextlib
import doctest
import re
import shlex

import pytest

import evalqc
from support import ROOT
from support.cohort import FAULTS, cohort_extract
from support.studies import StudyOnDisk, call_cli

pytestmark = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)


def test_the_commands_print_what_the_manual_shows(tmp_path):
    StudyOnDisk(tmp_path, cohort_extract(FAULTS[:1])).good_night()
    steps = [
        step.partition("\n")
        for step in re.split(r"^\$ ", "".join(blocks("guides/impact.md", "console")), flags=re.M)[1:]
    ]
    assert len(steps) == 3
    with contextlib.chdir(tmp_path):
        for command, _, shown in steps:
            result = call_cli(*shlex.split(command)[1:])
            shown = re.sub(r"evaluator-qc\s+[\d.]+", f"evaluator-qc {evalqc.__version__}", shown)
            loosely = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert (result.code, result.err) == (0, "")
            assert doctest.OutputChecker().check_output(shown, result.out, loosely), result.out
        exec("\n".join(blocks("reference/api.md", "python")), {})
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")
