BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test lint kernels docs tutorials

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	sh scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/fem-battery demo

docs: $(READY)
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is at build/docs/index.html"

tutorials: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt ipykernel nbclient
	$(BIN)/python scripts/make_tutorials.py $(ONLY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

kernels: $(READY)
	$(BIN)/python -m compileall -q fem_battery
	$(BIN)/python tests/warm_up.py

test: $(READY)
	$(MAKE) -j 2 lint kernels
	$(BIN)/pytest -n 2 --dist loadfile
