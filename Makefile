# Each target sets up what it needs in .venv. The README gives the same steps without make.
PYTHON ?= python3
BIN := .venv/bin
STAGE := build/stage

.PHONY: demo lint test bench

demo: .venv/installed
	$(BIN)/python -m amle demo

# mypy and import-linter go by folders, so they get a copy with models and solvers inside amle, as installed.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(STAGE)/amle
	mkdir -p $(STAGE)
	cp -pR amle pyproject.toml $(STAGE)
	cp -pR models solvers $(STAGE)/amle
	cd $(STAGE) && "$(abspath $(BIN))/mypy" amle
	cd $(STAGE) && "$(abspath $(BIN))/lint-imports" --no-cache

test: lint
	$(BIN)/python -m tests.warm_up
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 -q

# The peers live in an environment of their own, since `particles` needs NumPy 1.
# DATA may name the reactor's data, and PETAB some folders of PEtab problems.
bench: .venv/installed .venv-peers/installed
	@Rscript -e 'library(TMB)' 2>/dev/null || { echo "TMB is missing. On Debian: apt-get install r-cran-tmb r-cran-rcppeigen"; exit 1; }
	$(BIN)/python benchmarks/peers.py .venv-peers/bin/python $(DATA)
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/first_fit.py
	[ -z "$(PETAB)" ] || { $(BIN)/pip install -q python-libsbml pyyaml && $(BIN)/python benchmarks/petab.py $(PETAB); }

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install -q -e '.[dev]'
	$(BIN)/python -m amle solvers --install cyipopt || [ -z "$$CI" ]
	touch $@

.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q particles pykalman
	touch $@
