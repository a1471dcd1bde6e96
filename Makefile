PYTHON ?= python3
BIN := .venv/bin
CUTFEM := $(CURDIR)/$(BIN)/cutfem
PAPER := $(CURDIR)/configs/paper
PAPER_OUT ?= out/paper

.PHONY: run test lint paper bench clean

run: .venv/installed
	mkdir -p out
	$(CUTFEM) solve configs/example1.yaml -o out/example1.h5 --plot out/example1.png

test: .venv/installed .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every table and figure of the paper. STUDY and SWEEP take more options for the two kinds of study.
paper: .venv/installed
	mkdir -p $(PAPER_OUT)
	cd $(PAPER_OUT) && for name in table1 table2 table3 table4; do \
	  $(CUTFEM) convergence $(PAPER)/$$name.yaml $(STUDY) --plot $$name.png --export $$name.tex --export $$name.csv || exit; done
	cd $(PAPER_OUT) && for name in figure2_left figure2_right; do \
	  $(CUTFEM) solve $(PAPER)/$$name.yaml --plot $$name.png || exit; done
	cd $(PAPER_OUT) && for name in table5 figure3 figure4; do \
	  $(CUTFEM) condition $(PAPER)/$$name.yaml $(SWEEP) --plot $$name.png --export $$name.tex --export $$name.csv || exit; done

# ONLY names some of the benchmarks, as in: make bench ONLY="speed scale"
bench: .venv/installed-dev .venv-peer/installed
	$(BIN)/python -u benchmarks/run.py $(ONLY)

clean:
	rm -rf out build dist .venv .venv-peer

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv-peer/installed:
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet xfem lapy
	touch $@
