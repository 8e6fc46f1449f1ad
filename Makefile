PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := $(VENV)/.core
READY := $(VENV)/.installed
CLIENTS ?= .venv-clients
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
# The make that comes with macOS lacks this option.
OUTPUT_SYNC := $(if $(filter output-sync,$(.FEATURES)),--output-sync)

# Without bytecode on disk, each of the tests' processes would parse every library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-slow test-properties types compiled docs test-clients bench against agents robust-agent reference tasks results pictures

demo: $(CORE)
	@$(BIN)/python examples/demo.py

# The checks of types take as long as compiling does, so the two run side by side.
test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --jobs 2 --no-print-directory types compiled
	$(PYTEST) -m "not slow"

test-all: test
	$(MAKE) --jobs 2 $(OUTPUT_SYNC) --no-print-directory test-slow test-properties

test-slow: $(READY)
	$(PYTEST) -m "slow and not hypothesis"

# Every property, on more examples and with every index checked. Numba's cache does not tell checked
# code from unchecked, so this has a cache of its own, and one process, which compiles each loop once.
test-properties: $(READY)
	THOROUGH=1 NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/checked \
		$(BIN)/pytest -q -m hypothesis

types: $(READY)
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

# Otherwise both of pytest's workers would compile the same code.
compiled: $(READY)
	$(BIN)/bincover evaluate -p agent -p hybrid -p index -p ss -p random --episodes 1 > /dev/null

docs: $(READY)
	$(BIN)/zensical build --strict --clean

test-clients: $(CLIENTS)/.installed
	$(CLIENTS)/bin/pytest -q examples/clients/check_recipes.py

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/sweeps.py
	$(BIN)/python benchmarks/extensions.py

against: $(READY)
	rm -rf runs/against && git clone --quiet . runs/against
	git -C runs/against checkout --quiet $(or $(COMMIT),$(error Give COMMIT, such as COMMIT=5208865))
	ln -s ../baselines ../agents runs/against/gym_bincover/
	$(BIN)/python benchmarks/against.py runs/against

# The shipped recipe is that of commit 5208865, with seed 0. Like the reference runs, a run that
# was stopped goes on, and a finished one is kept.
SEEDS ?= 1 2
agents: $(READY)
	test -d runs/recipe || (git clone --quiet . runs/recipe && git -C runs/recipe checkout --quiet 5208865)
	cd runs/recipe && for seed in $(SEEDS); do \
		$(abspath $(BIN))/python -m gym_bincover train mixture --seed $$seed --out ../agent-$$seed \
			$$(test -e ../agent-$$seed/agent.json && echo --resume) || exit 1; \
	done

# Each run's agent.json and weights ship in agents/pretrained/robust, under the name of its scenario.
WORST_CASE_TRAINING = $(BIN)/python -m gym_bincover train --objective worst-case
robust-agent: $(READY)
	$(WORST_CASE_TRAINING) mixture --out runs/robust/mixture
	$(WORST_CASE_TRAINING) Hostile10 --out runs/robust/Hostile10
	$(WORST_CASE_TRAINING) Hostile10 --out runs/robust/Hostile10 --steps 144000000 --resume
	$(WORST_CASE_TRAINING) HostileMix10 --out runs/robust/HostileMix10 --steps 120000000 \
		--set checkpoint_every=24000000

reference: $(READY)
	$(BIN)/python benchmarks/reference_runs.py
	$(BIN)/python benchmarks/results.py reference_scores levels_view

tasks: $(READY)
	$(BIN)/python benchmarks/results.py tasks

results: reference pictures
	rm -rf runs/results
	$(BIN)/python benchmarks/results.py

pictures: $(READY)
	$(BIN)/bincover render Bounded10 -p dnf -p agent --n-items 60 --out docs/images/policies.gif
	$(BIN)/python examples/paper_figures.py docs/images 2

# Make a virtual environment, with uv in it, which installs several times as fast as pip.
define create_environment
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 15) and \
		'gym-bincover needs Python 3.15 or later, and $(PYTHON) is %d.%d. Name another, as in: make demo PYTHON=python3.15' \
		% sys.version_info[:2])"
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet uv
endef

define install_with_pytorch
	@if [ "$$(uname -sm)" = "Darwin x86_64" ]; then \
		echo "Training is not available on an Intel Mac, and nor are the tests: PyTorch has no recent build for it. make demo works." >&2; exit 1; fi
	@echo "Installing PyTorch. On Linux its usual build brings about 3 GB of CUDA libraries: see CONTRIBUTING.md."
	$(@D)/bin/uv pip install --quiet --python $(@D) $(1)
endef

# The demo needs no PyTorch.
$(CORE): pyproject.toml
	$(create_environment)
	$(BIN)/uv pip install --quiet --python $(VENV) --editable .
	touch $@

# The imports write the bytecode of the large libraries, or of as much of them as we use.
$(READY): $(CORE)
	$(call install_with_pytorch,--editable ".[train]" --editable ".[cluster]" --group dev)
	$(BIN)/python -c "import sb3_contrib, torch._dynamo" & \
		$(BIN)/python -c "import distributed, hypothesis, numba.np.arraymath, openpyxl"; wait
	touch $@

$(CLIENTS)/.installed: pyproject.toml
	$(create_environment)
	$(call install_with_pytorch,--editable . --group clients)
	touch $@
