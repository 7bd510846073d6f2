# Every target installs what it needs into .venv first. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
export ORT_DISABLE_TELEMETRY := 1
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: bench bytecode demo cluster test-kind setup test test-quick lint lock

setup: $(READY)

$(READY): pyproject.toml requirements/dev.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --require-hashes --no-deps -r requirements/dev.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

demo: $(READY)
	$(BIN)/python examples/resnet50/build.py
	$(BIN)/python examples/resnet50/demo.py

# tests/conftest.py makes the groups and orders them.
PYTEST := $(BIN)/pytest --dist loadgroup --no-loadscope-reorder

# The tests start many processes. Where Python writes no bytecode, as with
# PYTHONDONTWRITEBYTECODE or in a pod, each would compile the source again.
bytecode: $(READY)
	$(BIN)/python -m compileall -q core worker operator tests/cluster

# No more processes than cores, since some tests depend on how fast their workers run.
test: bytecode
	$(PYTEST) --numprocesses 2 --durations 30 $(ARGS)

# No root, no downloads, and under three minutes on two cores.
test-quick: bytecode
	$(PYTEST) --numprocesses 2 -m "not slow" $(ARGS)

# A shell inside the test cluster; see docs/testing.md.
cluster: $(READY)
	$(BIN)/python -m tests.cluster shell $(ARGS)

# The cluster tests on kind. Root is needed to join and to cut the nodes' networks.
test-kind: $(READY)
	docker build --tag shardpipe:0.1.0 .
	sudo --preserve-env=CI env PATH="$$PATH" SHARDPIPE_TEST_CLUSTER=kind \
		$(BIN)/python -B -m pytest -p no:cacheprovider -m cluster $(ARGS)

# As root, on an idle machine; see docs/benchmarks.md.
bench: $(READY)
	$(BIN)/python -m benchmarks faults
	$(BIN)/python -m benchmarks overload
	$(BIN)/python -m benchmarks speed --fresh
	$(BIN)/python -m benchmarks trees
	$(BIN)/python -m benchmarks two-stream
	$(BIN)/python -m benchmarks sparse
	$(BIN)/python -m benchmarks sources
	$(BIN)/python -m benchmarks reload
	$(BIN)/python -m benchmarks planner
	$(BIN)/python -m benchmarks report

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck --external-sources k3s/*.sh .ci/*
	$(BIN)/hadolint Dockerfile
	go -C tests/cluster/tools/actionlint tool actionlint $(CURDIR)/.github/workflows/*.yaml
	$(BIN)/python -m shardpipe_operator.codegen.crd --check

LOCK := uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-annotate \
	--custom-compile-command "make lock"
lock:
	$(LOCK) --all-extras pyproject.toml --group dev -o requirements/dev.lock
	$(LOCK) --all-extras pyproject.toml --constraint requirements/dev.lock -o requirements/runtime.lock
	$(LOCK) --group clients -o requirements/clients.lock
