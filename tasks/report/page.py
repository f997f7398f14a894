"""A run's report: one self-contained page."""

from collections.abc import Mapping

import pandas as pd

from evalqc.tasks.report.comparison import drawable, effects_chart
from evalqc.tasks.report.context import ReportContext
from evalqc.tasks.report.privacy import withhold_sizes
from evalqc.tasks.report.subjects import subjects_of
from evalqc.tasks.report.summary import summarise
from evalqc.tasks.report.svg import draw
from evalqc.tasks.report.templating import render
from evalqc.tasks.wording import Wording


def render_report(tables: Mapping[str, pd.DataFrame], context: ReportContext) -> str:
    tables = withhold_sizes(tables)
    subjects = subjects_of(tables, context)
    rows = [drawable(tables["standings"], outcome) for outcome in context.study.outcomes]
    charts = [draw(effects_chart(each, Wording.of(context.study))) for each in rows if len(each)]
    return render(
        "page.html", context=context, subjects=subjects, summary=summarise(tables, context, subjects), charts=charts
    )
