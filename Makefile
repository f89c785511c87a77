# Each target installs what it needs into .venv first. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
PYTEST_FLAGS ?= -n 2 --dist worksteal
BIN := .venv/bin

.PHONY: demo test test-oldest test-newest lint docs pictures benchmarks

demo: .venv/has-base
	$(BIN)/copulorpe demo

test: .venv/has-dev
	$(BIN)/pytest -q $(PYTEST_FLAGS)

# The tests with the oldest, or the newest, versions that pyproject.toml allows, each in a fresh environment.
test-oldest: RESOLUTION := lowest-direct
test-newest: RESOLUTION := highest
test-oldest test-newest: test-%: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-$*
	$(BIN)/uv pip install --quiet --python .venv-$* --resolution $(RESOLUTION) --editable '.[test]'
	.venv-$*/bin/pytest -q $(PYTEST_FLAGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html in a browser."

# Reruns the code of the pages, and rewrites the pictures and the printed output that they show.
pictures: .venv/has-docs
	$(BIN)/python docs/site/pages.py

benchmarks: .venv/has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "copulorpe needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet 'uv>=0.8'

.venv/has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
