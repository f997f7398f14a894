"""A study's rules as Great Expectations suites. Only row positions come back from it, never values."""

import json
import os
from collections.abc import Collection, Sequence
from functools import partial, reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask
from evalqc.detect.blocks import block_starts
from evalqc.errors import InternalError
from evalqc.expectations.demands import Among, CellDemand, Demand, Never, OnGrid, Present, Unique, Within, group_numbers
from evalqc.expectations.rules import VALUED, Rule
from evalqc.study.parts import in_parallel

os.environ["GX_ANALYTICS_ENABLED"] = "false"

import great_expectations as gx
import great_expectations.expectations as gxe
from great_expectations.data_context.types.base import (
    DataContextConfig,
    InMemoryStoreBackendDefaults,
    ProgressBarsConfig,
)
from great_expectations.expectations.row_conditions import Column

from evalqc.expectations.multiples import ExpectColumnValuesToBeMultiplesOf

_POSITIONS_ONLY = {"result_format": "COMPLETE", "exclude_unexpected_values": True, "partial_unexpected_count": 0}
_SHARED_BATCH = 5_000  # rows; an expectation that needs more has a batch of its own, so as not to slow the others
_CHECKED = Among("status", VALUED)

_CellCheck = tuple[CellDemand, Any, NDArray[np.intp], Mask]  # with its expectation, its examples and its result


class Validator:
    """Runs expectations, and remembers them as the suites that a run stores."""

    def __init__(self) -> None:
        config = DataContextConfig(
            store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),  # they show cell values
            progress_bars=ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        )
        context = gx.get_context(project_config=config, mode="ephemeral")
        asset = context.data_sources.add_pandas("run").add_dataframe_asset("measurements")
        self._batches = asset.add_batch_definition_whole_dataframe("all")
        self._suites: dict[str, tuple[dict[str, Any], list[Any]]] = {}

    def has_columns(self, header: Collection[str], required: Collection[str]) -> bool:
        expectation = gxe.ExpectTableColumnsToMatchSet(column_set=list(required), exact_match=False)
        self._remember("extract", {"batch": "each file's header, as in extract_columns.parquet"}, expectation)
        (result,) = self._validate(pd.DataFrame(columns=list(header)), [expectation])
        return bool(result.success)

    def failing_checks(self, rules: Sequence[Rule], rows: pd.DataFrame) -> list[Mask]:
        """As `failing_rows`, for the rows of the device log."""
        return self.failing_rows(rules, rows, "controls")

    def failing_rows(self, rules: Sequence[Rule], rows: pd.DataFrame, table: str = "measurements") -> list[Mask]:
        """For each rule, which measurements break it, among those that have a value.

        Great Expectations is slow on millions of rows. So an expectation is run on one row for each combination of
        the values that it reads, and that row's result stands for all that are like it. The row condition that only
        picks the measurements with a value is applied here, since it would double the time of each expectation.
        """
        failing = [np.zeros(len(rows), bool) for _ in rules]
        read = {_reads(demand) for rule in rules for demand in rule.demands if isinstance(demand, CellDemand)}
        examples_of = dict(
            zip(read, in_parallel(partial(_examples, rows), list(read), cells_each=len(rows)), strict=True)
        )
        shared = []
        for failed, rule in zip(failing, rules, strict=True):
            for demand in rule.demands:
                expectation = self._expectation(rule, demand, table)
                if isinstance(demand, Unique):
                    failed |= self._check_unique(rows, demand, expectation)
                elif len(examples := examples_of[_reads(demand)]) > _SHARED_BATCH:
                    self._check_cells(rows, [(demand, expectation, examples, failed)])
                else:
                    shared.append((demand, expectation, examples, failed))
        self._check_cells(rows, shared)
        has_value = _CHECKED.select(rows)
        return [np.logical_and(failed, has_value, out=failed) for failed in failing]

    def suites_as_json(self) -> str:
        """A list of suites, each as `ExpectationSuite(**suite)` reads it. They hold settings, never data."""
        suites = [
            gx.ExpectationSuite(name=name, meta=dict(meta), expectations=expectations).to_json_dict()
            for name, (meta, expectations) in self._suites.items()
        ]
        return json.dumps(suites, indent=2) + "\n"

    def _check_cells(self, rows: pd.DataFrame, checks: list[_CellCheck]) -> None:
        if not checks:
            return
        positions = pd.unique(np.concatenate([examples for _, _, examples, _ in checks]))
        columns = _columns_read([check[0] for check in checks])
        unexpected = self._unexpected(rows[columns].take(positions), [check[1] for check in checks])
        for (demand, _, _, failed), found in zip(checks, unexpected, strict=True):
            if len(found):
                kinds = group_numbers(rows, _reads(demand))
                failed |= np.isin(kinds, kinds[positions[found]])

    def _check_unique(self, rows: pd.DataFrame, demand: Unique, expectation: Any) -> Mask:
        comparison = demand.compare(rows)
        shares_key = np.zeros(len(comparison.compared), bool)
        if len(shares_key):
            batch = rows[demand.columns].take(demand.candidates[comparison.compared])
            shares_key[self._unexpected(batch, [expectation])[0]] = True
        return comparison.for_every_row(shares_key)

    def _expectation(self, rule: Rule, demand: Demand, table: str) -> Any:
        severity = "warning" if rule.severity == "warning" else "critical"
        expectation = _twin_of(demand, description=rule.description, severity=severity, meta={"check": rule.name})
        name, meta = table, dict[str, Any](batch=f"{table}.parquet, without the rows dated after the day of the run")
        if isinstance(demand, OnGrid):  # apart, so that the others load where evalqc is not installed
            name, meta["needs"] = "grid", f"import {ExpectColumnValuesToBeMultiplesOf.__module__}"
        elif isinstance(demand, Unique) and demand.copies_agree:
            name, meta["drop_duplicates"] = rule.name, demand.columns
        self._remember(name, meta, expectation)
        is_scoped = isinstance(demand, CellDemand) and demand.scope
        return expectation if is_scoped else expectation.copy(update={"row_condition": None})

    def _remember(self, suite: str, meta: dict[str, Any], expectation: Any) -> None:
        self._suites.setdefault(suite, (meta, []))[1].append(expectation.copy())

    def _unexpected(self, batch: pd.DataFrame, expectations: list[Any]) -> list[NDArray[np.intp]]:
        """For each expectation, the positions in the batch that fail it."""
        numbered = [each.copy(update={"meta": {"place": place}}) for place, each in enumerate(expectations)]
        found = {}
        for result in self._validate(_without_unused_labels(batch), numbered):
            positions = result.result.get("unexpected_index_list") or []
            if len(positions) != result.result.get("unexpected_count"):
                # It reports its own errors as a plain failure; an unchecked rule must never pass for a checked one.
                raise InternalError(
                    f"Great Expectations could not run {result.expectation_config.type}. Please report it."
                )
            found[result.expectation_config.meta["place"]] = np.array(positions, np.intp)
        return [found[place] for place in range(len(expectations))]

    def _validate(self, frame: pd.DataFrame, expectations: list[Any]) -> list[Any]:
        batch = self._batches.get_batch({"dataframe": frame})
        suite = gx.ExpectationSuite(name="batch", expectations=expectations)
        return list(batch.validate(suite, result_format=_POSITIONS_ONLY).results)


def failing_rows(rules: Sequence[Rule], rows: pd.DataFrame) -> list[Mask]:
    return Validator().failing_rows(rules, rows)


def _twin_of(demand: Demand, **about: Any) -> Any:
    if isinstance(demand, Unique):
        condition = _condition([_CHECKED]) & Column(demand.filled).is_not_null()
        return gxe.ExpectCompoundColumnsToBeUnique(column_list=list(demand.key), row_condition=condition, **about)
    scope = (
        demand.scope if any(among.column == _CHECKED.column for among in demand.scope) else (_CHECKED, *demand.scope)
    )
    about |= {"column": demand.column, "row_condition": _condition(scope)}
    match demand:
        case Present():
            return gxe.ExpectColumnValuesToNotBeNull(**about)
        case Never():
            return gxe.ExpectColumnValuesToNotBeInSet(value_set=[demand.value], **about)
        case Within():
            return gxe.ExpectColumnValuesToBeBetween(min_value=demand.low, max_value=demand.high, **about)
        case OnGrid():
            return ExpectColumnValuesToBeMultiplesOf(step=demand.step, **about)
    raise NotImplementedError(type(demand).__name__)


def _condition(scope: Sequence[Among]) -> Any:
    columns = ((Column(among.column), among.values) for among in scope)
    return reduce(
        and_, (column.is_null() if values is None else column.is_in(list(values)) for column, values in columns)
    )


def _columns_read(demands: Sequence[CellDemand]) -> list[str]:
    conditions = [_CHECKED.column] * any(demand.scope for demand in demands)
    return list(dict.fromkeys([*conditions, *(name for demand in demands for name in demand.columns)]))


def _reads(demand: CellDemand) -> tuple[str, ...]:
    return tuple(sorted(_columns_read([demand])))


def _examples(rows: pd.DataFrame, columns: tuple[str, ...]) -> NDArray[np.intp]:
    """The position of one row for each combination of values in these columns."""
    starts = block_starts(rows, columns)
    are_few = 4 * len(starts) < len(rows)
    kinds = group_numbers(rows[list(columns)].take(starts) if are_few else rows, columns)
    example = np.full(int(kinds.max(initial=-1)) + 1, -1)
    example[kinds] = starts if are_few else np.arange(len(rows), dtype=np.int32)
    return example[example >= 0]


def _without_unused_labels(batch: pd.DataFrame) -> pd.DataFrame:
    """Great Expectations hashes every label of a batch, also those that no row has."""
    wasteful = [name for name in batch.select_dtypes("category") if len(batch[name].cat.categories) > 2 * len(batch)]
    return batch.assign(**{name: batch[name].cat.remove_unused_categories() for name in wasteful}).reset_index(
        drop=True
    )
