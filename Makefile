# Every target makes its own virtual environment. All it needs is Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

# Files go to the workers in their order, so that Kafka and Spark start early. See tests/conftest.py.
PYTEST := $(BIN)/pytest -q -n auto --dist loadgroup --no-loadscope-reorder

.PHONY: demo live quick test test-all docs broker bench clean

demo: .venv/.run
	@PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

live: .venv/.serve
	@$(BIN)/python examples/live_service.py $(PORT)

quick: .venv/.test
	$(PYTEST) -m "not slow and not exhaustive"

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -m "not exhaustive"

test-all: test
	$(PYTEST) -m "exhaustive"

docs: .venv/.docs
	$(BIN)/mkdocs build
	@echo "Open build/site/index.html"

broker:
	@$(PYTHON) -m scripts.broker $(PORT)

bench: .venv/.bench
	@$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
