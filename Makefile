PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := files fusion sensors bus recording agents runtime deploy scenarios simulator experiments viewer

.PHONY: demo install test lint accept links clean

demo: install
	$(BIN)/covey run demo

install: $(VENV)/.has-base

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses 4 --dist loadfile

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p covey
	$(BIN)/lint-imports

# One part alone: make accept PARTS="recordings speed"
accept: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks $(PARTS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "covey needs Python 3.11 or newer; name one, as in: make PYTHON=python3.12" >&2; exit 2; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 2; }

$(VENV)/.has-%: pyproject.toml | $(BIN)/python links
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	@touch $@

# Zip files and some copy tools drop a symbolic link, or leave a text file in its place.
links:
	@for folder in $(FOLDERS); do \
		[ -d covey/$$folder ] || { rm -f covey/$$folder; ln -s ../$$folder covey/$$folder; }; \
	done

clean:
	rm -rf $(VENV) build dist .*_cache .hypothesis
