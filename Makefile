PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

FAMILIES := closed closed_studies closed_hierarchies stratified births mixtures logistic shadow
BENCHMARKS := $(addprefix families/,$(FAMILIES)) scaling commands

.PHONY: demo test quick lint benchmarks atlas

demo: $(VENV)/.ready-demo
	$(BIN)/crjax fit cotton-rats --model Mb --p-prior beta:3,5
	$(BIN)/crjax study examples/coverage.toml

test: $(VENV)/.ready-test
	$(BIN)/pytest

quick: $(VENV)/.ready-test
	$(BIN)/pytest -m quick

lint: $(VENV)/.ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: $(VENV)/.ready-benchmarks
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

atlas: $(VENV)/.ready-demo
	$(BIN)/python atlas/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.ready-%
$(VENV)/.ready-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
