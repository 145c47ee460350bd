PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
MODEL := .model/venv

.PHONY: run test test-unit test-slow test-lowest test-model soak bench lint docs constraints

run: $(VENV)/.local-web
	@exec $(BIN)/stepwell dev $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 $(ARGS)

test-unit: $(VENV)/.dev
	$(BIN)/pytest -m "not (server or slow or soak)" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 3 -m "slow and not soak" $(ARGS)

# A sample of the tests, on the lowest version that pyproject.toml allows of each requirement.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 3 -m "not soak" @tests/lowest.txt $(ARGS)

# The shop against a real, small language model, which is fetched into .model, with a venv of its own.
test-model:
	@$(MAKE) --no-print-directory VENV=$(MODEL) $(MODEL)/.model
	@$(MODEL)/bin/python -m tests.model.provision
	$(MODEL)/bin/pytest --timeout 600 -rP --show-capture=stdout tests/model $(ARGS)

soak: $(VENV)/.debezium
	$(BIN)/pytest -n 2 -m "soak or not soak" --crash-all --timeout 10800 --ignore tests/soak $(ARGS)
	$(BIN)/pytest -m soak -s --timeout 3600 tests/soak

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# A broken link or anchor fails it. Typer writes the commands' help, which docs/reference/commands.md includes.
# sed drops its summary of them, and makes its headings subheadings.
docs: $(VENV)/.docs
	@mkdir -p build
	$(BIN)/typer stepwell.cli.main utils docs --name stepwell --output build/help.md
	@sed -n '/^## /,$$ { s/^#/##/; p; }' build/help.md >build/commands.md
	$(BIN)/zensical build --clean --strict

# Needs uv. Add ARGS=--upgrade to move the pins on.
constraints:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --no-header --no-annotate \
		--no-emit-package stepwell --quiet -o constraints.txt $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Stepwell needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	@if command -v uv >/dev/null; then uv venv --quiet --seed --python "$$(command -v $(PYTHON))" $(VENV); \
	else $(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }; fi

# Each of these marks that the extras in its name are installed.
COMMA := ,
$(VENV)/.local-web $(VENV)/.dev $(VENV)/.debezium $(VENV)/.docs $(VENV)/.model: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV)…"
	@if command -v uv >/dev/null; then uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e '.[$(subst -,$(COMMA),$*)]'; \
	else $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$(subst -,$(COMMA),$*)]'; fi
	@touch $@ $(if $(filter dev debezium,$*),$(VENV)/.local-web)

# Only uv can choose lowest versions. The tests' own tools come second, and must fit around what it chose.
UV = $$(command -v uv || echo $(BIN)/uv)
$(LOWEST)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing the lowest allowed versions into $(LOWEST)…"
	@[ -x "$(UV)" ] || $(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	@rm -rf $(LOWEST)
	@"$(UV)" venv --quiet --python $(BIN)/python $(LOWEST)
	@"$(UV)" pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct -e '.[all]'
	@"$(UV)" pip freeze --quiet --python $(LOWEST)/bin/python --exclude-editable >$(LOWEST)/chosen.txt
	@"$(UV)" pip install --quiet --compile-bytecode --python $(LOWEST)/bin/python -c $(LOWEST)/chosen.txt -e '.[tools]'
	@touch $@
