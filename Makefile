PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: soak demo test test-slow lint docs pictures

demo: $(VENV)/.demo
	@$(BIN)/meter-agent demo $(ARGS)

test: $(VENV)/.dev
	@.ci/packages
	$(BIN)/pytest -n auto -m "not slow" $(ARGS)

# Many of these wait for a daemon or a browser, so two cores can keep four workers busy.
test-slow: $(VENV)/.dev
	@.ci/packages
	$(BIN)/pytest -n 4 -m slow $(ARGS)

# Seeded storms of faults on a simulated site, then real kills. docs/soak.md has the options for ARGS.
soak: $(VENV)/.dev
	nice -n 19 $(BIN)/python -m tests.faults.soak $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes the tables of keys in docs/config.md from the settings models.
docs: $(VENV)/.dev
	$(BIN)/python -m docs.config_tables

# Follows each guide on a simulated site, and keeps its screenshots of the page in docs/.
pictures: $(VENV)/.dev
	@.ci/packages
	PICTURES=$(CURDIR)/docs $(BIN)/pytest tests/guides/test_guides.py $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "meter-agent needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e '.[$*]'
	@touch $@

# Pins what is new and keeps the other pins; ARGS=--upgrade moves them all.
.PHONY: constraints
constraints: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-annotate \
		--extra demo --extra dev --extra openadr2 --custom-compile-command 'make constraints' \
		--output-file constraints.txt $(ARGS)

# Home Assistant needs Python 3.13 and pins its own libraries, so it has a virtualenv to itself.
PYTHON313 ?= python3.13
INTEROP := .venv-interop

.PHONY: test-interop
test-interop: $(INTEROP)/.ready
	@.ci/packages
	$(INTEROP)/bin/pytest tests/interop -p no:sugar -o asyncio_mode=auto \
		-o asyncio_default_fixture_loop_scope=function $(ARGS)

$(INTEROP)/bin/uv:
	@$(PYTHON313) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 13))' || \
		{ echo "Python 3.13 is needed: make test-interop PYTHON313=/path/to/python3.13" >&2; exit 1; }
	$(PYTHON313) -m venv $(INTEROP)
	$(INTEROP)/bin/python -m pip install --quiet --disable-pip-version-check uv

# The date holds the libraries that Home Assistant does not pin to those of its own day.
$(INTEROP)/.ready: pyproject.toml | $(INTEROP)/bin/uv
	$(INTEROP)/bin/uv pip install --quiet --python $(INTEROP) --exclude-newer 2025-05-01 --prerelease allow \
		homeassistant==2025.4.4 pytest-homeassistant-custom-component
	$(INTEROP)/bin/uv pip install --quiet --python $(INTEROP) -e .
	@touch $@

# docs/containers.md describes these three. BUILDER can also be "podman build" or "buildah bud".
BUILDER ?= docker build
IMAGE ?= meter-agent
APP := build/ha-app/meter_agent
SOURCE := agent compat drivers tariffs pyproject.toml constraints.txt README.md container/entrypoint

.PHONY: image ha-app test-image
image:
	$(BUILDER) --file container/Dockerfile --tag $(IMAGE) $(ARGS) .

# The Supervisor takes any config.yaml in a repository for an app, so ours has that name only here.
ha-app:
	rm -rf $(APP)
	mkdir -p $(APP)/translations
	tar -c --exclude __pycache__ $(SOURCE) | tar -x -C $(APP)
	cat container/Dockerfile container/ha-app/Dockerfile.tail > $(APP)/Dockerfile
	{ grep '^version = ' pyproject.toml | sed 's/ =/:/'; cat container/ha-app/app.yaml; } > $(APP)/config.yaml
	cp container/ha-app/en.yaml $(APP)/translations/
	cp container/ha-app/DOCS.md container/ha-app/start $(APP)/
	@echo "Copy the folder $(APP) into Home Assistant's folder of local apps."

test-image: $(VENV)/.dev
	@.ci/packages "buildah:buildah:the image" "mmdebstrap:mmdebstrap:the image's base"
	TEST_IMAGE=1 $(BIN)/pytest tests/image $(ARGS)

# The installer and the unit under a running systemd, in a container. What it downloads is kept in CACHE.
CACHE ?= build/test-systemd

.PHONY: test-systemd
test-systemd: $(VENV)/.dev
	@.ci/packages "mmdebstrap:mmdebstrap:the container's root"
	TEST_SYSTEMD=$(CACHE) $(BIN)/pytest tests/systemd/live $(ARGS)

# The rivals have a virtualenv to themselves: modpoll pins an older pymodbus, and eeco brings pandas.
RIVALS_VENV ?= .venv-rivals
BENCHMARKS ?= footprint latency page fleet billing compare urdb demand sources control ready_by savings

.PHONY: bench
bench: $(VENV)/.dev $(VENV)/.bench $(RIVALS_VENV)/.ready
	@.ci/packages
	@missed=0; for name in $(BENCHMARKS); do \
		echo; echo "== $$name"; RIVALS_VENV=$(RIVALS_VENV) $(BIN)/python -m benchmarks.$$name || missed=1; \
	done; exit $$missed

$(RIVALS_VENV)/.ready:
	$(PYTHON) -m venv $(RIVALS_VENV)
	$(RIVALS_VENV)/bin/python -m pip install --quiet --disable-pip-version-check modpoll==1.6.0 eeco==0.4.2
	@touch $@
