PYTHON ?= python3
BIN := .venv/bin

# These train nothing, and do not import TensorFlow.
QUICK := tests/data_util tests/styleseg/run/test_record.py tests/styleseg/run/test_settings.py tests/styleseg/scoring tests/styleseg/analysis

.PHONY: demo test test-quick test-browser lint docs install

demo: .venv/installed
	$(BIN)/python train.py --dataset demo --iterations 1 --reg-steps 60 --seg-steps 120 --overwrite
	$(BIN)/python predict.py
	$(BIN)/python eval.py --using segmentation

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --ignore tests/browser

test-quick: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --without-tensorflow $(QUICK)

test-browser: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal tests/browser

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/deno lint
	$(BIN)/deno fmt --check

docs: .venv/installed
	$(BIN)/python docs/settings_page.py

install: .venv/installed-dev

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
