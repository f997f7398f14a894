"""A study's rules as Great Expectations suites. Only row positions come back from it, never values."""

import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from evalqc.errors import InternalError
from evalqc.expectations.rules import Mask, Rule

os.environ["GX_ANALYTICS_ENABLED"] = "false"

import great_expectations as gx
import great_expectations.expectations as gxe
from great_expectations.data_context.types.base import (
    DataContextConfig,
    InMemoryStoreBackendDefaults,
    ProgressBarsConfig,
)

_POSITIONS_ONLY = {"result_format": "COMPLETE", "exclude_unexpected_values": True, "partial_unexpected_count": 0}


def has_columns(header: Collection[str], required: Collection[str]) -> bool:
    expectation = gxe.ExpectTableColumnsToMatchSet(column_set=list(required), exact_match=False)
    (result,) = _validate(pd.DataFrame(columns=list(header)), [expectation], "columns")
    return bool(result.success)


def failing_rows(rules: Sequence[Rule]) -> list[Mask]:
    """For each rule, which measurements break it.

    Great Expectations compares values one by one in Python, so it is given each rule's distinct values only.
    """
    factored = {
        f"rule_{n}": pd.factorize(rule.values.to_numpy(), use_na_sentinel=False) for n, rule in enumerate(rules)
    }
    longest = max(len(distinct) for _, distinct in factored.values())
    frame = pd.DataFrame(
        {column: np.resize(distinct, longest) for column, (_, distinct) in factored.items()}, dtype=float
    )
    failing = {column: np.zeros(len(frame), dtype=bool) for column in frame}
    expectations = [_expectation(column, rule) for column, rule in zip(frame, rules, strict=True)]
    for result in _validate(frame, expectations, "measurements"):
        positions = result.result.get("unexpected_index_list") or []
        if len(positions) != result.result.get("unexpected_count"):
            # It reports its own errors as a plain failure; an unchecked rule must never pass for a checked one.
            raise InternalError(f"Great Expectations could not run {result.expectation_config.type}. Please report it.")
        failing[result.expectation_config.kwargs["column"]][positions] = True
    return [failing[column][codes] for column, (codes, _) in factored.items()]


def _expectation(column: str, rule: Rule) -> Any:
    if rule.bounds is None:
        return gxe.ExpectColumnValuesToNotBeNull(column=column, description=rule.description)
    low, high = rule.bounds
    return gxe.ExpectColumnValuesToBeBetween(column=column, min_value=low, max_value=high, description=rule.description)


def _validate(frame: pd.DataFrame, expectations: list[Any], name: str) -> list[Any]:
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),  # Data Docs show cell values
        progress_bars=ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("extract").add_dataframe_asset(name)
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    suite = gx.ExpectationSuite(name=name, expectations=expectations)
    return list(batch.validate(suite, result_format=_POSITIONS_ONLY).results)
