PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test install lint bench stack lowest

demo: $(INSTALLED)
	$(BIN)/nmfprep demo

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile

install: $(INSTALLED)

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed

stack: $(INSTALLED)
	$(BIN)/python -m deploy.stack

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nmfprep needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tests, on the oldest versions that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n 's/.*"\([a-z][a-z0-9-]*\)>=\([0-9]*\.[0-9.]*\)".*/\1==\2/p' pyproject.toml | grep -v hatchling > build/lowest.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest.txt --editable '.[dev]'
	build/lowest/bin/pytest -n 2 --dist loadfile
