# Every target makes its own virtual environment. All it needs is Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo live test docs broker bench clean

demo: .venv/.run
	@PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

live: .venv/.serve
	@$(BIN)/python examples/live_service.py $(PORT)

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto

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
