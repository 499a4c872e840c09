# Each target works alone: it finds or installs Firedrake, then installs the extras that it names.
WITH := bash "$(CURDIR)/scripts/with-firedrake.sh"
WORKERS ?= 2
DEMO ?= p_laplacian
RANKS ?= 1
SIZES ?= 2 3 4
DEMOS ?= $(basename $(notdir $(wildcard demos/*.py)))
# PETSc would otherwise take the options of pytest and Sphinx for misspelt ones of its own.
QUIET := FIREDRAKE_DISABLE_OPTIONS_LEFT=1
TESTING := $(QUIET) $(WITH) test,plot,netgen,time,vtk

.PHONY: help demo run shell test quick lint docs pictures

help:
	@echo "make demo      run demos/$(DEMO).py in build/demos (DEMO=name picks another)"
	@echo "make run       run SCRIPT=mine.py, on RANKS=1 processes"
	@echo "make shell     start a shell that has Firedrake and this package"
	@echo "make test      run every test"
	@echo "make quick     run the tests that are not marked slow"
	@echo "make lint      run ruff, mypy and import-linter"
	@echo "make docs      build the manual in build/docs"
	@echo "make pictures  run every demo, and copy its pictures into the manual"

demo:
	@mkdir -p build/demos
	@cd build/demos && $(WITH) plot,netgen,time,vtk python3 ../../demos/$(DEMO).py
	@echo "The pictures are in build/demos."

run:
	$(if $(SCRIPT),,$(error Name the script, as in: make run SCRIPT=mine.py RANKS=2))
	@$(WITH) plot,netgen,time,vtk $(if $(filter-out 1,$(RANKS)),mpiexec -n $(RANKS)) python3 $(SCRIPT)

shell:
	@$(WITH) plot,netgen,time,vtk bash --rcfile scripts/shell.rc -i

# MPI starts once for each number of ranks, and the first rank reports.
test:
	@$(TESTING) python3 -m pytest -n $(WORKERS) -m "parallel[1] $(ONLY)"
	@for ranks in $(SIZES); do $(TESTING) mpiexec \
		-n 1 python3 -m pytest -q -m "parallel[$$ranks] $(ONLY)" : \
		-n $$((ranks - 1)) python3 -m pytest -p no:terminal -m "parallel[$$ranks] $(ONLY)" \
		|| exit; done

quick:
	@$(MAKE) --no-print-directory test ONLY="and not slow" SIZES=2

lint:
	@$(WITH) lint sh -ec 'python3 -m ruff check .; python3 -m ruff format --check .; \
		python3 -m mypy firedrake_dwr; lint-imports --no-cache'

docs:
	@$(QUIET) $(WITH) docs,plot python3 -m sphinx -q -E -W --keep-going docs build/docs
	@echo "The manual is build/docs/index.html."

pictures:
	@for demo in $(DEMOS); do $(MAKE) --no-print-directory demo DEMO=$$demo || exit; done
	@$(WITH) plot python3 scripts/store-pictures.py $(DEMOS)
