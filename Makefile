# Every target runs in the active Firedrake environment. With none, it builds one first.
RUN := scripts/with-firedrake

.PHONY: demo test lint benchmark

demo:
	@$(RUN) python demos/moving_target.py --n 32

test:
	@$(RUN) --extra test python -m pytest

lint:
	@$(RUN) --extra lint python -m ruff check .
	@$(RUN) --extra lint python -m ruff format --check .
	@$(RUN) --extra lint python -m mypy

benchmark:
	@$(RUN) python benchmarks/paper_cases.py
	@$(RUN) python benchmarks/robustness.py
