"""Measure the calibrated method's false alerts and power, and print a Markdown table for each section."""

import argparse
import os
import time
from pathlib import Path


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy starts: the matrices are small, and threads only wait
    from benchmarks.calibration import files, findings, limits, nightly, one_look, practice, shapes, together
    from benchmarks.calibration.measuring import Plan

    sections = {
        "practice": practice.quiet_years,
        "everything": practice.everything_at_once,
        "among-everything": practice.fault_among_everything,
        "shifts": practice.shifts,
        "shapes": shapes.delays,
        "stories": shapes.stories,
        "together": together.crowds,
        "patterns": practice.patterns,
        "clustered": one_look.clustered_looks,
        "one-look": one_look.false_flags,
        "power": one_look.power,
        "nightly": nightly.clean_years,
        "other-years": nightly.other_years,
        "delay": nightly.delay,
        "findings": findings.accuracy,
        "files": files.verdicts,
        "limits": limits.strains,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of outside data")
    parser.add_argument("--seed", type=int, default=2031)
    parser.add_argument("--scale", type=float, default=1.0, help="this share of the replicates, for a quick look")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.sections) - set(sections)):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(sections)}")

    plan = Plan(arguments.seed, arguments.scale, arguments.data)
    for name in arguments.sections or sections:
        started = time.process_time()
        print(f"## {name}\n\n| Case | Measured | Replicates | Target | Met |\n|---|---|---|---|---|", flush=True)
        for row in sections[name](plan):
            met = {True: "yes", False: "**no**", None: ""}[row.met]
            print(f"| {row.case} | {row.measured} | {row.replicates or ''} | {row.target} | {met} |", flush=True)
        print(f"\nSeed {plan.seed}; {time.process_time() - started:.0f} CPU seconds.\n", flush=True)


if __name__ == "__main__":
    main()
