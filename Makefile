PYTHON ?= python3
# Installed first, so that Stable-Baselines3 does not choose the build. The package does not pin it.
TORCH ?= torch==2.13.0
BIN := .venv/bin
INSTALL_TORCH ?= $(BIN)/pip install --quiet

.PHONY: run test lint site dev docs calibrations tuned weights recordings leaderboard probes

run: .venv/installed  ## The paper's experiment: a table, figures and traces
	$(BIN)/etlgym compare

test: dev  ## Every test
	$(BIN)/pytest -n 2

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

# The stored data, in the order in which each needs the ones before it. Frozen files are left
# alone. ARGS goes to the script, as in `make tuned ARGS="--suite roam"`.
calibrations tuned weights recordings leaderboard probes: dev
	$(BIN)/python -m scripts.stored_data $@ $(ARGS)

docs: dev
	$(BIN)/python -m scripts.docs
