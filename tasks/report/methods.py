"""A methods paragraph, written from the settings and the fitted models."""

from collections.abc import Mapping

import pandas as pd

from evalqc.tasks.report.context import ReportContext
from evalqc.tasks.wording import Wording


def methods_paragraph(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> str:
    fits = tables["fits"][tables["fits"]["testable"].astype(bool)]
    if fits.empty:
        return "No model could be fitted, so no test was made."
    wording = Wording.of(context.study)
    return f"Outlying {wording.evaluator}s were sought with the two-stage procedure of Xu and Wang (arXiv:2209.13526)."
