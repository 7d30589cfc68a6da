PYTHON ?= python3
QUICK_TESTS = $(addprefix tests/, circuits protocols/estimation protocols/readout test_layers.py \
	protocols/test_standard.py protocols/test_tasks.py protocols/test_reversed.py \
	compiler/test_plans.py compiler/test_programs.py compiler/test_outputs.py compiler/test_metric.py)

.PHONY: demo docs outputs test test-quick lint test-newest-jax test-catalyst benchmarks

demo: .venv-demo/ready
	@echo "Building the Hamiltonian of H₄, and training it with shots: about a minute."
	@.venv-demo/bin/python demos/vqe.py

docs: .venv-docs/ready
	@echo "Running the manual's examples, and building it into build/docs."
	@.venv-docs/bin/sphinx-build -q -W --keep-going docs build/docs

outputs: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python docs/examples.py

# Each worker keeps to one thread, or they fight over the cores.
test: .venv/ready
	@echo "Running the tests, the demos and the manual's examples: about ten minutes on two cores."
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -n 2 --dist worksteal -q

# The core of the package, on simulators, for use between edits.
test-quick: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -n 2 --dist worksteal -q $(QUICK_TESTS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Runs outside the checkout, so it also checks the installed wheel.
test-newest-jax:
	$(PYTHON) -m venv .venv-jax
	.venv-jax/bin/pip install -q --upgrade . jax
	cd .venv-jax && bin/python ../.ci/newest_jax.py

test-catalyst:
	$(PYTHON) -m venv .venv-catalyst
	.venv-catalyst/bin/pip install -q . "pennylane-catalyst>=0.15,<0.16"
	cd .venv-catalyst && bin/python ../.ci/catalyst_recipe.py

benchmarks: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m benchmarks

.venv-demo/ready: pyproject.toml
	@echo "Installing PennyLane and Matplotlib into .venv-demo: about a minute, the first time only."
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e ".[plot]"
	touch $@

.venv-docs/ready: pyproject.toml
	@echo "Installing PennyLane and Sphinx into .venv-docs: about a minute, the first time only."
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install -q -e ".[docs]"
	touch $@

.venv/ready: pyproject.toml
	@echo "Installing Torch, JAX and every plug-in into .venv: a few minutes, the first time only."
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q torch==2.13.0 -e ".[test]"
	touch $@
