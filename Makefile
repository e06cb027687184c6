PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of Pythons, each of which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE
# The processes fill the cores, so more threads would only wait for each other.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
	--no-loadscope-reorder
C_FILES := $(shell find ase_gap_plugin examples tests -name '*.[ch]' -o -name '*.cpp')

.PHONY: demo quick test long lint docs plugin benchmark front deep clean

demo: $(VENV)/.runtime
	$(BIN)/ase-gap demo

quick: $(VENV)/.development
	$(PYTEST) -m 'not slow and not long'

test: $(VENV)/.development
	$(PYTEST) -m 'not long'

long: $(VENV)/.development
	$(PYTEST) -m long

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run -Werror $(C_FILES)
	$(BIN)/mypy ase_gap ase_gap_plugin
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.documentation
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/html

plugin: $(VENV)/.development
	CXXFLAGS='-Wall -Wextra -Wpedantic -Wshadow -Werror' $(BIN)/ase-gap plugin -o build/plugin

benchmark: $(VENV)/.development
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/sizes.py

front: $(VENV)/.development
	$(PYTHON) -m venv front/peers
	front/peers/bin/python -m pip install --quiet 'ace-jax[fast-neighbours]==0.4.1'
	$(BIN)/python benchmarks/front.py --ace-python front/peers/bin/python

deep: $(VENV)/.development
	$(PYTHON) -m venv front/peers
	front/peers/bin/python -m pip install --quiet 'ace-jax[fast-neighbours]==0.4.1' mace-torch==0.3.17
	$(BIN)/python benchmarks/deep.py --peers front/peers/bin/python

clean:
	rm -rf $(VENV) build ase_gap.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Most modules of these packages are never imported, so compiling them would only cost time.
$(VENV)/.development: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test,lint,docs]'
	touch $@ $(VENV)/.documentation $(VENV)/.runtime

$(VENV)/.documentation: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.runtime
