"""Faults in the shape of the values. Each name in `PATTERNS` of the options is a module here, with a `PATTERN`."""

from importlib import import_module

from evalqc.detect.calibrated.patterns.feature import Pattern


def pattern_named(name: str) -> Pattern:
    return import_module(f"{__name__}.{name}").PATTERN


def checklist_of(name: str) -> tuple[str, ...]:
    return pattern_named(name).checklist


def title_of(name: str) -> str:
    return pattern_named(name).title
