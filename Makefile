PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test lint wheel-check examples

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -c constraints.txt -e '.[data,ray,test,dev]'
	touch $@

demo: install
	$(BIN)/cat-gym train --bank paper-sim --algo dqn --minutes 1.5 --seed 0 --out $(DEMO)/dqn
	$(BIN)/cat-gym compare --bank paper-sim --examinees 1000 --curve-examinees 200 --out $(DEMO)/report \
		--agents mi random target-variance $(DEMO)/dqn pretrained

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p cat_gym

wheel-check: install
	PYTHON=$(PYTHON) bash .ci/check-wheel $(abspath $(BIN))

# Tianshou and RLlib pin an older Gymnasium, so their examples run in a venv of their own.
examples:
	$(PYTHON) -m venv $(VENV)-examples
	$(VENV)-examples/bin/python -m pip install -c constraints.txt -e '.[test]' 'tianshou>=2,<3' 'ray[rllib]'
	$(VENV)-examples/bin/python -m pytest tests/test_examples.py
