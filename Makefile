# Every target runs in the active Firedrake environment. With none, it builds one first.
RUN := scripts/with-firedrake
PYTEST := $(RUN) --extra test python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow test-all lint verify benchmark

demo:
	@$(RUN) python demos/moving_target.py --n 32

test:
	@$(PYTEST) -m "not slow"

test-slow:
	@$(PYTEST) -m slow

test-all: test test-slow

lint:
	@$(RUN) --extra lint python -m ruff check .
	@$(RUN) --extra lint python -m ruff format --check .
	@$(RUN) --extra lint python -m mypy
	@$(RUN) --extra lint lint-imports --no-cache

verify:
	@$(RUN) python verification/gradient_check.py
	@$(RUN) python verification/taylor_test.py
	@$(RUN) python verification/convergence.py
	@$(RUN) python verification/terms.py
	@$(RUN) python verification/paper_gap.py
	@$(RUN) python verification/reference_values.py
	@$(RUN) --extra gmsh python verification/bodies.py

# `make benchmark LONG=1` adds the runs that take hours.
benchmark:
	@$(RUN) --extra gmsh python benchmarks/everything.py $(if $(LONG),--long)
