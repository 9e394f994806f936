# Each target sets up .venv by itself.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := $(shell sed -n 's/.*Python :: \(3\.[0-9]*\)".*/\1/p' pyproject.toml | tail -1)
# pyenv puts a name on the path for each of its versions, but it runs only for the one that is selected.
NEWEST_PYTHON ?= $(shell { python$(NEWEST) -c 'import sys; print(sys.executable)' || pyenv whence --path python$(NEWEST); } 2>/dev/null | tail -1)

.PHONY: forecast test test-slow test-newest lint docs bench

forecast: $(VENV)/.base
	$(BIN)/fastcast run $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m slow $(ARGS)

# The quick tests on the newest Python of pyproject.toml, in an environment of its own.
test-newest:
	@if [ -z "$(NEWEST_PYTHON)" ]; then \
		echo "NOT TESTED on Python $(NEWEST): this machine has none. Name one with NEWEST_PYTHON=PATH."; \
	else \
		$(MAKE) test PYTHON="$(NEWEST_PYTHON)" VENV=.venv-$(NEWEST) PIP_FLAGS=--no-compile; \
	fi

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The site, in build/site. A dead link or anchor fails it.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict $(ARGS)

bench: $(VENV)/.dev
	$(BIN)/pytest bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[dev]"
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.base
