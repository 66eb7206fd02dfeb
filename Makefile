PYTHON ?= python3
TESTS ?= -n 2
BIN := .venv/bin

.PHONY: demo quick test pytest lint bench exports floors installs

# Both jobs: a link's paths, and a rich channel's error before and after the network.
demo: .venv/.installed
	$(BIN)/mfanm estimate examples/street_canyon.npz --truth
	@mkdir -p build
	$(BIN)/mfanm simulate build/clustered.npz --clustered --channels 4 --snr 10 \
		--frequencies 28GHz:28.031GHz:32
	$(BIN)/mfanm channel build/clustered.npz --truth

# About a minute: ruff, and the tests of the core that start no further process.
quick: .venv/.installed
	$(BIN)/ruff check .
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -q -k "not onnx" tests/model tests/files \
		tests/solvers tests/channel_admm tests/evaluation tests/fixed/test_statements.py \
		tests/paths/test_estimator.py tests/paths/test_evidence.py tests/paths/test_factors.py

# The linters use one core, so they run beside the tests.
test: .venv/.installed
	$(MAKE) --no-print-directory --jobs 2 --output-sync --keep-going lint pytest

# The tests run in two processes already, and idle library threads would spin against them.
# Many start a further process, which should not compile the package again.
pytest: .venv/.installed
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.installed
	$(BIN)/mfanm bench

# The tests that `make test` leaves out, as each waits about a minute for torch's exporter.
exports: .venv/.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest $(TESTS) -m exports

# All the tests, on the oldest releases that pyproject.toml allows. Sionna needs newer ones. So does
# compiling FixedEstimator to one graph, which fails on torch 2.6 and 2.9 and works on 2.13.
floors:
	$(PYTHON) -m venv build/floors
	$(PYTHON) -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		extras = [p["optional-dependencies"][name] for name in ("bench", "onnx", "sigmf")]; \
		print(*sum(extras, p["dependencies"]), sep="\n")' \
		| sed 's/>=/==/; s/,<.*//' > build/floors/pins.txt
	build/floors/bin/pip install --quiet --requirement build/floors/pins.txt --editable ".[dev]"
	build/floors/bin/pytest $(TESTS) -m "" \
		--deselect tests/fixed/test_fixed.py::test_it_compiles_to_one_graph

installs:
	PYTHON=$(PYTHON) bash .ci/installs

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt \
		--editable ".[dev,bench,onnx,sionna]"
	@# On every core, unlike pip, and without the libraries' own tests. A few files are for other Pythons.
	@$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	touch $@
