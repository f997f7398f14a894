PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin

# The tests start many Python processes, which must not each compile the libraries afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check quick test lint types browser

demo: .venv/.run
	$(BIN)/evalqc demo

# Seconds each, and no server, browser or flow. The rest wait for `make test`.
QUICK := tests/calibrated tests/ingest tests/paper tests/report tests/validate tests/docs/test_names.py \
	tests/docs/test_reference.py tests/flow/test_schedule.py tests/followup/test_notes.py tests/store/test_ledger.py \
	tests/store/test_released_formats.py tests/store/test_study_file.py
NOT_QUICK := tests/calibrated/test_error_rates.py tests/ingest/test_forms.py tests/ingest/test_postgres.py \
	tests/ingest/test_servers.py tests/paper/test_simulate_flows.py tests/report/test_browser.py tests/report/test_page.py \
	tests/report/test_first_screen.py tests/ingest/test_cases.py tests/paper/test_statsmodels.py tests/paper/test_own_data.py \
	tests/validate/test_screening.py tests/ingest/test_properties.py tests/paper/test_paper_tables.py

# Side by side, since mypy uses one core, and takes most of a minute when it has no cache.
check: lint
	$(MAKE) --no-print-directory --output-sync -j 2 types quick

quick: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile $(QUICK) $(addprefix --ignore=,$(NOT_QUICK))

# One more worker than two cores, since the tests of schedules mostly wait.
test: lint types browser
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# The links in evalqc/ let both tools read every folder under the name that it installs as.
types: .venv/.dev
	$(BIN)/mypy -p evalqc
	$(BIN)/lint-imports --no-cache

browser:
	@command -v chromium >/dev/null || echo "No chromium on PATH: the browser tests will be skipped."

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dask,postgres,dev]"
	touch $@ .venv/.run
