PYTHON ?= python3
BIN := .venv/bin

.PHONY: reproduce test lint benchmark

reproduce: .venv/.base
	$(BIN)/cadmm reproduce --out out/paper --force

test: .venv/.test
	$(BIN)/python -m pytest -n 2 -q

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.peers
	$(BIN)/python -m experiments.benchmarks --out out/benchmarks

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.test: .venv/.base
	$(BIN)/python -m pip install -q -e '.[test]'
	touch $@

.venv/.peers: .venv/.base
	$(BIN)/python -m pip install -q -e '.[peers,mpi]' mpich
	touch $@
