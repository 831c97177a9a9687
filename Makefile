PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# One more worker than two cores, since the tests of real processes mostly wait.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 3 --dist worksteal
QUICK := tests/safety tests/charging tests/protocols tests/files --ignore tests/safety/test_campaign.py --ignore tests/safety/test_sequences.py

.PHONY: demo test quick lint service-test wheel-check

demo: $(VENV)/.base
	$(BIN)/bms simulate --report

test: $(VENV)/.dev
	.ci/debian-packages
	$(PYTEST)

quick: $(VENV)/.dev
	$(PYTEST) $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Boots a Debian guest in QEMU, and installs and drives the service there.
service-test: $(VENV)/.dev
	$(BIN)/python -m pytest -x -v -s tests/guest/check_service.py

wheel-check: $(VENV)/.dev
	.ci/check-install $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing bench-bms into $(VENV)"
	$(PIP) -e .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing every extra (torch and PyBaMM among them) and the test tools into $(VENV)"
	$(PIP) -e ".[train,lab,physics,dashboard,dev]"
	$(PIP) --no-deps instro==1.22.0  # tests/supply/test_clients.py says why it comes without its dependencies.
	touch $@ $(VENV)/.base
