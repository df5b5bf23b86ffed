# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of interpreters, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
export PATH := $(CURDIR)/$(BIN):$(PATH)
INSTALL := $(BIN)/pip install --quiet --constraint requirements-dev.txt
# On all cores, where pip would use one. Some packages have files for other versions of Python.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib || true
NATIVE := $(shell find csrc -type f)
PACKAGES := $(shell find torch_lcc -type d -not -name __pycache__)
FORMATTED := $(NATIVE) $(wildcard tests/native/*.cpp tests/native/*.h tests/native/*/*.h)

.NOTPARALLEL:
.PHONY: demo test programs lint format native packaging namespaces endurance benchmarks

demo: .venv/demo .venv/built
	$(BIN)/python examples/digits.py
	$(BIN)/python examples/sites.py
	$(BIN)/torchrun --standalone --nproc-per-node 3 examples/peers.py

# Much of the suite waits for other processes, so three at once fill two cores.
test: .venv/ready .venv/built
	$(BIN)/pytest -n 3 --dist worksteal -m "not installing and not programs"

# The tests that start whole programs, such as the examples, each of which imports torch anew.
programs: .venv/ready .venv/built
	$(BIN)/pytest -n 2 --dist worksteal -m programs

lint: .venv/ready .venv/built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)

format: .venv/ready
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(FORMATTED)

# Sanitizers, emulated CUDA, nvcc and other processors. See docs/contributing.md for the tools.
native:
	$(MAKE) -j2 -f tests/native/Makefile

# Builds and installs the package in every way that the README promises.
packaging: .venv/ready .venv/built
	$(BIN)/pytest tests/test_installing.py -m installing -o faulthandler_timeout=1600

# Jobs and a study in network namespaces. Needs root, iproute2, nftables and tcpdump.
namespaces: .venv/ready .venv/built
	$(BIN)/python -m tests.namespaces

# Half an hour behind a proxy, with faults. Needs root, iproute2, nftables and tinyproxy-bin.
endurance: .venv/ready .venv/built
	$(BIN)/python -m tests.namespaces.endurance

benchmarks: .venv/ready .venv/built
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/demo: requirements-dev.txt | $(BIN)/pip
	$(INSTALL) --no-compile torch scikit-learn tensorboard
	$(COMPILE)
	touch $@

.venv/ready: requirements-dev.txt | $(BIN)/pip
	$(INSTALL) --no-compile -r requirements-dev.txt
	$(COMPILE)
	touch $@

# An editable install lists its modules, so adding or removing one, which touches a folder, redoes it.
.venv/built: requirements-dev.txt pyproject.toml CMakeLists.txt $(NATIVE) $(PACKAGES) | $(BIN)/pip
	$(INSTALL) scikit-build-core nanobind cmake ninja
	$(INSTALL) --no-build-isolation -Cbuild-dir=build/editable -e .
	touch $@
