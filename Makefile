RUN := .venv/bin/python

# Open MPI otherwise refuses root (containers, CI) and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OMP_NUM_THREADS := 1

.PHONY: demo env test validate lint check-install

demo: env
	$(RUN) demos/vortex.py

env:
	@scripts/env.sh

# The tests' ranks share cores, so they must not spin while they wait.
test validate: export OMPI_MCA_mpi_yield_when_idle := 1
test: env
	$(RUN) -m pytest --numprocesses 2 --dist loadfile -m "not validation"

validate: env
	$(RUN) -m pytest --numprocesses 2 --dist loadfile -m validation

lint: env
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) -c "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"

check-install: env
	scripts/check-install.sh
