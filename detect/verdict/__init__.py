"""A study's verdict under either method, as the tables that a run stores."""

from evalqc.detect.verdict.tables import Verdict, judge_study

__all__ = ["Verdict", "judge_study"]
