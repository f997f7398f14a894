"""The study file: its sections, and how it is read."""

from evalqc.study.settings.loading import load_study, parse_study
from evalqc.study.settings.sections import Study

__all__ = ["Study", "load_study", "parse_study"]
