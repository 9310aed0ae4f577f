BIN := .venv/bin
# These mark what is installed: enough to run studies, and everything.
RUNS := .venv/.runs
READY := .venv/.installed
RECIPE := pyproject.toml constraints.txt scripts/install.sh scripts/requirements.py

.PHONY: run quick test cluster lint install

run: $(RUNS)  ## Optimize the reference cantilever on two ranks; each run gets a new folder
	@folder=results/cantilever; n=1; \
	while [ -e $$folder ]; do n=$$((n + 1)); folder=results/cantilever-$$n; done; \
	$(BIN)/lgf run studies/cantilever.toml -n 2 -o $$folder

quick: $(READY)  ## For daily work: without the slow tests and those on several ranks
	$(BIN)/pytest -q -m "not mpi_job and not slow" -n 2 --dist worksteal

test: $(READY)
	$(BIN)/pytest -q -m "not mpi_job" -n 2 --dist worksteal
	$(BIN)/pytest -q -m mpi_job

cluster: $(READY)  ## Under a real Slurm and across two test hosts; it needs root, iproute2 and slurm-wlm
	$(BIN)/pytest -v tests/cluster/trials.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install:  ## TORCH=none leaves out torch, whose CUDA build is several gigabytes
	sh scripts/install.sh all
	touch $(RUNS) $(READY)

$(RUNS): $(RECIPE)
	sh scripts/install.sh studies
	touch $@

$(READY): $(RECIPE)
	sh scripts/install.sh all
	touch $(RUNS) $@
