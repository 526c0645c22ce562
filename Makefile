PYTHON ?= python3
# Installed first, so that Stable-Baselines3 does not choose the build. The package does not pin it.
TORCH ?= torch==2.13.0
BIN := .venv/bin
INSTALL_TORCH ?= $(BIN)/pip install --quiet
# The slow tests are unevenly spread, so an idle worker takes tests from the other.
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: run quick test lowest lint site dev docs calibrations tuned weights recordings leaderboard probes

run: .venv/installed  ## The paper's experiment: a table, figures and traces
	$(BIN)/etlgym compare

quick: dev  ## The core, the released interface and the recorded episodes, without the slow tests
	$(PYTEST) -m "quick and not slow"

# The tests start many interpreters, which may have been told to cache no bytecode.
test: dev  ## Every test
	$(BIN)/python -m compileall -q etlgym scripts
	$(PYTEST)

LOWEST := .venv/lowest

lowest:  ## The core and the commands, on the oldest versions that pyproject.toml allows
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv pytest hypothesis
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --editable .
	$(LOWEST)/bin/pytest -m "quick and not slow"
	$(LOWEST)/bin/pytest -m "not slow" tests/cli

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site: dev  ## The manual, in site/. It fails on a broken link or anchor.
	$(BIN)/mkdocs build

dev: .venv/installed-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL_TORCH) "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev,rl,cluster]"
	touch $@ .venv/installed

# The stored data, in the order in which each needs the ones before it. Frozen files are
# skipped. ARGS goes to the script, as in `make tuned ARGS="--suite roam"`.
calibrations tuned weights recordings leaderboard probes: dev
	$(BIN)/python -m scripts.stored_data $@ $(ARGS)

docs: dev
	$(BIN)/python -m scripts.docs
