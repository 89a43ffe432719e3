PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-install test-oldest bench

demo: .venv/.core
	$(BIN)/omnitorch demo

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q -n 2

test-install: .venv/.test
	tests/install.sh

# The suite on the lower bounds of pyproject.toml, in an environment of its own.
test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/python -m pytest -q $(PYTEST)

# TABLES=folder runs on every table in that folder instead of the bundled Adult table.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.peers $(if $(TABLES),--tables $(TABLES))

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	touch $@

$(OLDEST)/bin/pip:
	$(PYTHON) -m venv $(OLDEST)

$(OLDEST)/.test: pyproject.toml | $(OLDEST)/bin/pip
	$(OLDEST)/bin/python tests/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/constraints.txt --editable '.[test]'
	touch $@
