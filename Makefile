# `make TARGET MPI=mpich` uses a second environment, .venv-mpich.
MPI :=
VENV := .venv$(if $(filter mpich,$(MPI)),-mpich)
RUN := $(VENV)/bin/python

# An active Firedrake may need these. Open MPI otherwise refuses root and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export OMP_NUM_THREADS := 1

.PHONY: demo env test validate lint docs check-install

demo:
	@scripts/env.sh $(VENV) "$(MPI)" ""
	$(RUN) demos/vortex.py

env:
	@scripts/env.sh $(VENV) "$(MPI)" tools

# The tests' ranks share cores, so they must not spin while they wait.
test validate: export OMPI_MCA_mpi_yield_when_idle := 1
test validate: export MPIR_CVAR_ENABLE_HEAVY_YIELD := 1
test: env
	$(RUN) -m pytest --numprocesses 2 --dist loadfile -m "not validation"

# `make validate MARKS="not slow"` leaves out the longest tests.
MARKS := validation
validate: env
	$(RUN) -m pytest --numprocesses 2 --dist loadfile -m "validation and ($(MARKS))"

lint: env
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) -c "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"

docs:
	@scripts/env.sh $(VENV) "$(MPI)" docs
	rm -rf build/docs docs/reference
	$(RUN) -m sphinx --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

check-install: env
	scripts/check-install.sh $(VENV)
