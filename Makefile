PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# $(call install,ENVIRONMENT,ARGUMENTS). uv is several times faster than pip, but does not read pip's configuration.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(1)/bin/python $(2) \
	|| $(1)/bin/python -m pip install --quiet $(2)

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
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.venv,--constraint constraints.txt --editable '.[dev]')
	touch $@

# The tests, on the oldest versions that pyproject.toml allows.
lowest: $(INSTALLED)
	$(PYTHON) -m venv --clear build/lowest
	sed -n 's/.*"\([a-z][a-z0-9-]*\)>=\([0-9]*\.[0-9.]*\)".*/\1==\2/p' pyproject.toml | grep -v hatchling > build/lowest.txt
	$(call install,build/lowest,--constraint build/lowest.txt --editable '.[dev]')
	build/lowest/bin/pytest -n 2 --dist loadfile
