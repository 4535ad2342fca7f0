PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-browser lint install

demo: install
	$(BIN)/python train.py --dataset demo --iterations 1 --reg-steps 60 --seg-steps 120 --overwrite
	$(BIN)/python predict.py
	$(BIN)/python eval.py --using segmentation

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --ignore tests/browser

test-browser: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal tests/browser

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/deno lint
	$(BIN)/deno fmt --check

install: .venv/installed

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
