BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test lint

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	sh scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/fem-battery demo

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/python tests/warm_up.py
	$(BIN)/pytest -n 2 --dist loadfile
