"""What the benchmarks of the whole flow share: study files, a Prefect server, and measured commands."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import evalqc.tasks  # noqa: F401  (turns telemetry off before Prefect is imported)
from evalqc.detect.simulation.hearing_study import STUDY_FILE, Fault, simulate_extract

EVALQC = str(Path(sys.executable).with_name("evalqc"))

# A process starts with its parent's peak of memory as its own, so a small one has to stand between.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:])
print(f"\\n{time.perf_counter() - start} {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}")
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


@contextmanager
def workspace() -> Iterator[Path]:
    """A scratch folder, with a running Prefect server that this process and its children use."""
    with tempfile.TemporaryDirectory() as folder:
        from prefect.settings import PREFECT_HOME, temporary_settings

        from evalqc.flows.runtime.server import connected, free_port, start_server

        with temporary_settings({PREFECT_HOME: Path(folder) / "prefect"}):
            starting = start_server(free_port(), dedicated=True)
            with starting as server, connected({**server.environment, "PREFECT_HOME": f"{folder}/prefect"}):
                yield Path(folder)


def cost_of(*command: str | Path) -> Cost:
    measured = subprocess.run([sys.executable, "-c", _METER, *command], stdout=subprocess.PIPE, text=True, check=True)
    output, _, figures = measured.stdout.rstrip("\n").rpartition("\n")
    seconds, kibibytes = figures.split()
    return Cost(float(seconds), int(kibibytes) * 1024, output)


def simulated_study(folder: Path, participants: int, audiologists: int, *, one_outcome: bool = False) -> Path:
    """The study file of a simulated study in which A07 reads 15 dB high."""
    extract = simulate_extract(seed=0, participants=participants, audiologists=audiologists, faults=[Fault("A07", 15)])
    text = STUDY_FILE
    if one_outcome:
        extract = extract[[column for column in extract if not column.endswith("00") or column.endswith("8000")]]
        text = "\n".join(line for line in text.splitlines() if "right =" not in line or "8000" in line) + "\n"
    (folder / "extracts").mkdir(parents=True)
    extract.to_csv(folder / "extracts" / "extract.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"
