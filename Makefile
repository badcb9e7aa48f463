PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

demo: .venv/.ready-demo
	$(BIN)/crjax fit cotton-rats --model Mb --p-prior beta:3,5
	$(BIN)/crjax study examples/coverage.toml

test: .venv/.ready-test
	$(BIN)/pytest

lint: .venv/.ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: .venv/.ready-benchmarks
	for name in closed studies hierarchies births mixtures shadow scaling commands; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/.ready-%
.venv/.ready-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
