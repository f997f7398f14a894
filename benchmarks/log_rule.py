"""Measure the device log's rule for small shifts on simulated years, and print a Markdown table.

    python -m benchmarks.log_rule [--replicates 200] [--seed 0]

Twelve audiometers are checked on 250 working days, at seven frequencies in both earphones. The noise is an assumption.
Each slot wanders slowly by 0.5 dB, and one earphone in 250 is badly seated. No tolerance is given.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import evalqc
from evalqc.detect.simulation.device_log import simulate_log

DAYS, ONSET = pd.bdate_range("2025-01-06", periods=250), 125
DEVICES = [f"D{number:02}" for number in range(1, 13)]
FREQUENCIES = (500, 1000, 2000, 3000, 4000, 6000, 8000)
MEMORY = 0.97  # of the wander, from one day to the next


class Scenario(NamedTuple):
    """The fault is in the first device, from midyear."""

    shift: float = 0.0
    ears: str = "RL"
    frequencies: tuple[int, ...] = FREQUENCIES
    daily: float = 0.0
    by_listener: bool = False


SCENARIOS = {
    "No fault": Scenario(),
    "No fault, by listeners": Scenario(by_listener=True),
    "5 dB": Scenario(5),
    "5 dB, by listeners": Scenario(5, by_listener=True),
    "10 dB at 8 kHz in one earphone": Scenario(10, "L", (8000,)),
    "A drift of 0.1 dB a day in one earphone": Scenario(ears="L", daily=0.1),
}


def simulate(scenario: Scenario, random: np.random.Generator) -> pd.DataFrame:
    shape = (len(DAYS), len(DEVICES))
    mood = {ear: random.normal(0, 1.5 * scenario.by_listener, shape) for ear in "RL"}
    leaks = {ear: random.random(shape) < 1 / 250 for ear in "RL"}

    def errors(frequency: int, ear: str) -> np.ndarray:
        wander = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], random.normal(0, 0.5, shape), axis=0)
        scatter = 3.3 if scenario.by_listener else 1.2 * (frequency >= 6000)
        total = wander + mood[ear] + random.normal(0, scatter, shape) + leaks[ear] * max(5000 / frequency, 3)
        if ear in scenario.ears and frequency in scenario.frequencies:
            total[ONSET:, 0] += scenario.shift + scenario.daily * np.arange(len(DAYS) - ONSET)
        return total.ravel()

    log = simulate_log(DEVICES, DAYS, seed=int(random.integers(2**32)), frequencies=FREQUENCIES, errors=errors)
    by_ear = [log.rename(columns={f"{ear}{each}": each for each in FREQUENCIES}).assign(ear=ear) for ear in "RL"]
    return pd.concat([each[["audiometer", "test_date", "ear", *FREQUENCIES]] for each in by_ear])


def measure(scenario: Scenario, replicates: int, seed: int) -> str:
    wrong, delays, has_fault = 0, [], bool(scenario.shift or scenario.daily)
    for replicate in range(replicates):
        log = simulate(scenario, np.random.default_rng([seed, replicate]))
        found = evalqc.check_controls(
            log, device="audiometer", date="test_date", side="ear", outcome=FREQUENCIES, min_shift=3
        )
        is_right = has_fault & (found["device"] == DEVICES[0]) & (found["date"] >= DAYS[ONSET])
        wrong += (~is_right).any()
        delays.append(DAYS.get_loc(found["date"][is_right].min()) - ONSET + 1 if is_right.any() else np.inf)
    power = f"{np.isfinite(delays).mean():.0%} | {np.median(delays):g}" if has_fault else " | "
    return f"{wrong / replicates:.1%} | {power}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.log_rule", description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    print("| Simulated | Years with a false alert | Found | Median checks until then |\n|---|---|---|---|")
    for name, each in SCENARIOS.items():
        print(f"| {name} | {measure(each, asked.replicates, asked.seed)} |", flush=True)
