# ARGS goes to the program that a target runs: make test ARGS="-k raster"
ARGS =
ENGINE = docker
IMAGE = dolfinx_hmr
BASE = debian:trixie

# Debian's VTK draws only on an X display, so lend it a virtual one where there is none.
XVFB = $(if $(DISPLAY),,$(shell command -v xauth >/dev/null && command -v xvfb-run))
RUN = PATH="$(CURDIR)/.venv/bin:$$PATH" $(if $(XVFB),$(XVFB) -a) .venv/bin/python

.PHONY: help setup demo test lint benchmark figures image image-demo

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-11s %s\n", $$1, $$2 }' Makefile

setup: ## Create or update the environment in .venv
	@python3 scripts/setup_env.py

demo: setup ## Run the paper's first test case
	@$(RUN) demos/case1.py $(ARGS)

test: export OMP_NUM_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
# The tests may run as root and start more ranks than there are cores; Open MPI refuses both.
test: export OMPI_ALLOW_RUN_AS_ROOT = 1
test: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
test: export OMPI_MCA_rmaps_base_oversubscribe = 1
test: export OMPI_MCA_hwloc_base_binding_policy = none
test: export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
test: export PRTE_MCA_hwloc_default_binding_policy = none
test: export OMPI_MCA_pml = ob1
test: export OMPI_MCA_btl = self,sm
test: setup ## Run the tests
	$(RUN) -m pytest -n 2 --dist worksteal $(ARGS)

lint: setup ## Check style, formatting and types
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy

benchmark: export OMP_NUM_THREADS = 1
benchmark: export OPENBLAS_NUM_THREADS = 1
benchmark: setup ## Time the reduced solve beside plain DOLFINx, on one thread
	@$(RUN) -m benchmarks $(ARGS)

figures: setup ## Draw the paper's figures
	@$(RUN) demos/paper_figures.py $(ARGS)

image: ## Build the Docker image
	$(ENGINE) build --build-arg BASE=$(BASE) -f docker/Dockerfile -t $(IMAGE) .

# The engine would create a missing folder for root, and the demo could not write to it.
image-demo: image ## Run the first test case in the image, writing to output/
	mkdir -p output
	$(ENGINE) run --rm --user "$$(id -u):$$(id -g)" -v "$(CURDIR)/output:/app/output" \
		$(IMAGE) python3 demos/case1.py $(ARGS)
