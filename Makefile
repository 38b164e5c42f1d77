PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test bench bench-heads bench-scattering

demo: $(VENV)/data.installed
	$(RUN) examples/diamonds.py

test: $(VENV)/dev.installed
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) -m pytest --quiet --numprocesses auto --maxprocesses 4

# These rewrite the tables and plots in docs/.
bench: $(VENV)/bench.installed
	for name in corpus families panel gaussian curves paper black_box many_ids speed head \
			classes counts quantiles skewed cluster; do \
		$(RUN) -m benchmarks.$$name || exit; \
	done
	$(RUN) -m benchmarks.intervals --coverage 100 --width 12 --resampled 5 --ranges 3
	$(RUN) -m benchmarks.panel --rivals
	$(RUN) -m benchmarks.public tables

# It needs HEAD_TASKS: see docs/benchmarks.md.
bench-heads: $(VENV)/bench.installed
	$(RUN) -m benchmarks.pretrained
	$(RUN) -m benchmarks.backbones
	$(RUN) -m benchmarks.public heads

bench-scattering: $(VENV)/bench.installed
	$(RUN) -m benchmarks.scattering

# The package with one of its extras.
$(VENV)/%.installed: pyproject.toml constraints.txt
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
