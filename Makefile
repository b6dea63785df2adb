PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test test-floors floors lint docs wheel-check examples

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -c constraints.txt -e '.[data,docs,onnx,ray,serve,test,dev]'
	touch $@

demo: install
	$(BIN)/cat-gym train --bank paper-sim --algo dqn --minutes 1.5 --seed 0 --out $(DEMO)/dqn
	$(BIN)/cat-gym compare --bank paper-sim --examinees 1000 --curve-examinees 200 --out $(DEMO)/report \
		--agents mi random target-variance $(DEMO)/dqn pretrained

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

# The oldest release that setup.cfg allows of each requirement. Torch stays at the pin in constraints.txt, because an old
# one is a download of several GB: `make test-floors KEEP=` lowers it too. TESTS takes any arguments of pytest.
KEEP ?= constraints.txt
TESTS ?= -n 2 --dist loadfile
FLOORS := $(VENV)-floors

floors:
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py setup.cfg $(KEEP) > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install -c $(FLOORS)/floors.txt -e '.[data,onnx,ray,serve,test]'

test-floors: floors
	NUMBA_CACHE_DIR=$(abspath $(FLOORS))/kernels $(FLOORS)/bin/python -m pytest $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p cat_gym

# Any warning fails the build. The formatter of signatures looks for ruff on the PATH.
docs: install
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

wheel-check: install
	PYTHON=$(PYTHON) bash .ci/check-wheel $(abspath $(BIN))

# Other RL libraries, in venvs that lie over the main one and share its torch. Tianshou and RLlib pin an older Gymnasium.
examples: install
	$(BIN)/python .ci/layer.py $(VENV)-clients
	$(VENV)-clients/bin/python -m pip install -c constraints.txt \
		array-api-compat 'minari[create,hdf5]>=0.5,<0.6' 'rl_zoo3>=2.9,<3' 'torchrl>=0.15,<0.16'
	$(VENV)-clients/bin/python -m pytest tests/clients
	$(BIN)/python .ci/layer.py $(VENV)-older-gymnasium
	$(VENV)-older-gymnasium/bin/python -m pip install -c constraints.txt 'tianshou>=2,<3' 'ray[rllib]'
	$(VENV)-older-gymnasium/bin/python -m pytest tests/test_examples.py -k test_example_runs
