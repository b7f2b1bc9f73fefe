PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo run test test-quick test-histories lint lint-js bench

demo: .venv/installed
	@exec $(BIN)/python manage.py serve --demo $(ARGS)

run: .venv/installed
	@exec $(BIN)/python manage.py serve $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

test-quick:
	@$(MAKE) --no-print-directory test ARGS="-m 'not slow' $(ARGS)"

test-histories: .venv/installed-dev
	$(BIN)/python -m pytest tests/history/test_histories.py --histories 200 --show-capture=no $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=client $(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	DJANGO_SETTINGS_MODULE=tests.settings $(BIN)/python manage.py makemigrations --check --dry-run

lint-js: client-js/node_modules/installed
	npm --prefix client-js run --silent lint

bench: .venv/installed-dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "costtracker needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed

# The JavaScript client's tests and benchmark ask for this themselves, if there is a Node.
client-js/dist/index.js: $(wildcard client-js/src/*) client-js/node_modules/installed
	client-js/node_modules/.bin/tsc --project client-js

%/node_modules/installed: %/package.json
	cd $* && npm install --no-package-lock --no-audit --no-fund --ignore-scripts --loglevel error
	@touch $@

# The tests of company sign-in ask for this themselves.
tests/access/.venv/installed: tests/access/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
