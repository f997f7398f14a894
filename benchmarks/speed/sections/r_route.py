"""Both stages beside geepack and mvtnorm. Debian: r-cran-geepack, r-cran-mvtnorm, r-cran-jsonlite."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.measuring import DisagreementError, Row, duration, require_close, scaled, timed
from benchmarks.speed.studies import paper_rows, stage_one, stage_two
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

WORK, TARGET = "Both stages, the paper's design and method, against geepack and mvtnorm", 500
_PACKAGES = "library(geepack); library(mvtnorm); library(jsonlite)"


def measure(scale: float) -> Iterator[Row]:
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", _PACKAGES], capture_output=True).returncode:
        yield Row(WORK, "needs R with geepack, mvtnorm and jsonlite")
        return
    rows = paper_rows(caseload=scaled(120, scale, at_least=20))
    # Every repeat starts from the rows and computes all ten critical values.
    seconds, ours = timed(lambda: stage_two(stage_one(rows)), repeats=15)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "study.csv"
        study = rows.assign(participant=rows["participant"].cat.codes)
        study.rename(columns=lambda name: name.removeprefix(COVARIATE_PREFIX)).to_csv(file, index=False)
        theirs = json.loads(subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), file]))

    if (ours.candidates, ours.flagged) != (theirs["candidates"], theirs["flagged"]):
        raise DisagreementError("The answers disagree on the candidates or the flags.")
    # With two ears each and no ear-level covariate, the estimate of the correlation drops out of the sandwich.
    require_close("the statistics", ours.statistics, theirs["statistics"], rtol=1e-6)
    # qmvnorm integrates at random, to an error of 0.001 in probability: about 0.04 in the critical value.
    require_close("the critical values", ours.critical_values, theirs["critical_values"], atol=0.1)

    fit, test = theirs["fit_seconds"], theirs["test_seconds"]
    ratio = (fit + test) / seconds
    measured = f"{duration(seconds)} against {duration(fit)} + {duration(test)}: {ratio:,.0f} times"
    yield Row(WORK, measured, missed=ratio < TARGET and f"{TARGET} times")
