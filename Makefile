# Every target sets up .venv as it needs. PYTHON=python3.15 picks the Python for a new one, and
# ARGS passes arguments on, as in `make demo ARGS=~/backups` or `make test ARGS="-k resume"`.

BIN := .venv/bin
WORKERS ?= 3
FOLDERS := protocol cache proxy
BUILD_INPUTS := pyproject.toml setup.py $(wildcard protocol/codec/kernel/*.[ch] protocol/codec/kernel/*/*.[ch])
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
RUNTIME := .venv/runtime.stamp
DEV := .venv/dev.stamp

.PHONY: help demo test test-lowest test-cluster lint format bench fuzz simulate clean
.NOTPARALLEL:

help:
	@echo "make demo         send files through two sites on this machine, and show the savings"
	@echo "make test         lint, then run every test"
	@echo "make test-lowest  run the end-to-end tests on the oldest dependencies that are allowed"
	@echo "make test-cluster try the chart and the image on a cluster: see docs/internals/chart.md"
	@echo "make lint         check style, types and the direction of imports"
	@echo "make format       fix what ruff can"
	@echo "make bench        measure savings, speed, delay and memory"
	@echo "make fuzz         fuzz the parsers and the C kernel"
	@echo "make simulate     drive the protocol through random faults"
	@echo "make clean        remove .venv and all that was built"

demo: $(RUNTIME)
	@$(BIN)/sendonce demo $(ARGS)

test: lint $(BIN)/helm
	$(BIN)/pytest -n $(WORKERS) --dist worksteal $(ARGS)

# They go in front of those in .venv, for the tests and for every site that those start.
test-lowest: $(DEV)
	rm -rf build/lowest
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-warn-conflicts \
		--target build/lowest $$($(BIN)/python scripts/lowest-versions)
	PYTHONPATH=$(CURDIR)/build/lowest $(BIN)/pytest -n $(WORKERS) --dist worksteal $(or $(ARGS),tests/e2e)

PROMETHEUS_IMAGE ?= prom/prometheus:v3.5.0
TRAEFIK_IMAGE ?= traefik:v3.7
test-cluster: $(DEV) $(BIN)/helm
	$(if $(and $(KUBE_CONTEXT),$(TEST_IMAGE)),,$(error give KUBE_CONTEXT and TEST_IMAGE: see docs/internals/chart.md))
	$(BIN)/pytest tests/cluster -v --timeout=1800 --kube-context=$(KUBE_CONTEXT) \
		--test-image=$(TEST_IMAGE) --old-image=$(OLD_IMAGE) \
		--prometheus-image=$(PROMETHEUS_IMAGE) --traefik-image=$(TRAEFIK_IMAGE) $(ARGS)

lint: $(DEV) build/tree/sendonce
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache --no-logo

format: $(DEV)
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

bench: $(DEV)
	$(BIN)/python -m tests.bench $(ARGS)

fuzz: $(DEV)
	tests/fuzz/run $(ARGS)

simulate: $(DEV)
	$(BIN)/python -m tests.protocol.simulation $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info protocol/codec/kernel/*.so .*_cache .hypothesis

$(RUNTIME): $(BUILD_INPUTS)
	@PYTHON="$(PYTHON)" scripts/make-venv
	@echo "Installing sendonce into .venv, and compiling its kernel..."
	@$(INSTALL) .
	@touch $@

$(DEV): $(BUILD_INPUTS)
	@PYTHON="$(PYTHON)" scripts/make-venv
	@echo "Installing sendonce and its test tools into .venv, and compiling its kernel..."
	@$(INSTALL) '.[dev]'
	@touch $(RUNTIME) $@

$(BIN)/helm: | $(DEV)
	$(BIN)/python -m tests.helm.install_helm

# mypy cannot follow an editable install, so it reads the folders under their installed names.
build/tree/sendonce:
	@mkdir -p $@
	@for folder in $(FOLDERS); do ln -s ../../../$$folder $@/$$folder; done
