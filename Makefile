PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
# Twice quiet leaves out pip's warnings, and keeps its errors.
INSTALL := install --quiet --quiet --disable-pip-version-check --constraint
# The extras are installed uncompiled, and each process of the tests would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-install test-oldest docs bench

demo: .venv/.core
	@$(BIN)/omnitorch demo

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

docs: .venv/.docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	@echo "Open site/index.html"

# TABLES=folder runs on every table in that folder instead of the bundled Adult table.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.peers $(if $(TABLES),--tables $(TABLES))

$(BIN)/pip:
	@$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing omnitorch into .venv, which can take a few minutes"
	@$(BIN)/pip $(INSTALL) constraints.txt --editable .
	@touch $@

.venv/.test .venv/.docs .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip $(INSTALL) constraints.txt --no-compile --editable '.[$*]'
	touch $@

$(OLDEST)/bin/pip:
	$(PYTHON) -m venv $(OLDEST)

$(OLDEST)/.test: pyproject.toml | $(OLDEST)/bin/pip
	$(OLDEST)/bin/python tests/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip $(INSTALL) $(OLDEST)/constraints.txt --editable '.[test]'
	touch $@
