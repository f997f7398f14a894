PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PARTS := flows tasks detect expectations study errors
TREE ?= build/tree

# The tests start many Python processes, which must not each compile the libraries afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint types browser

demo: .venv/.run
	$(BIN)/evalqc demo

# One more worker than two cores, since the tests of schedules mostly wait.
test: lint types browser
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter read the source laid out as it installs: every part beneath evalqc/.
types: .venv/.dev
	rm -rf $(TREE)/evalqc && mkdir -p $(TREE) && cp -Rp evalqc $(TREE)/ && cp -Rp $(PARTS) $(TREE)/evalqc/
	cd $(TREE) && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml -p evalqc
	cd $(TREE) && $(BIN)/lint-imports --no-cache $(CURDIR)/pyproject.toml

browser:
	@command -v chromium >/dev/null || echo "No chromium on PATH: the browser tests will be skipped."

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dask,dev]"
	touch $@ .venv/.run
