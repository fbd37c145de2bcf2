# PG_CONFIG names the server to build for. docs/reference/make-targets.md describes every target.
DEFAULT_MAJOR := 15
PG_CONFIG ?= /usr/lib/postgresql/$(DEFAULT_MAJOR)/bin/pg_config
override PG_CONFIG := $(or $(shell command -v '$(PG_CONFIG)'),$(PG_CONFIG))
MAJOR := $(or $(shell '$(PG_CONFIG)' --version 2>/dev/null | sed -E 's/[^0-9]*([0-9]+).*/\1/'),$(DEFAULT_MAJOR))

# The majors share a target directory, and so every crate but pgrx. Cargo gives their libraries one name, so `build`
# keeps a copy of each.
CARGO_TARGET_DIR ?= $(CURDIR)/target
CARGO_FLAGS := --release --workspace $(if $(filter-out $(DEFAULT_MAJOR),$(MAJOR)),--no-default-features --features pg$(MAJOR))
LIBRARY := $(CARGO_TARGET_DIR)/pg$(MAJOR)/libpg_cardinal.so
PGRX_PG_CONFIG_PATH := $(PG_CONFIG)
export PG_CONFIG PGRX_PG_CONFIG_PATH CARGO_TARGET_DIR LIBRARY

.PHONY: build setup install test test-unit test-regress test-cluster plans lint demo bench bench-pgbench package
.PHONY: need-server need-headers need-library setup-build
.NOTPARALLEL:

build: need-headers
	cargo build $(CARGO_FLAGS)
	install -D '$(CARGO_TARGET_DIR)/release/libpg_cardinal.so' '$(LIBRARY)'

need-server:
	@test -x '$(PG_CONFIG)' || { echo "$(PG_CONFIG) not found: run 'make setup', or set PG_CONFIG" >&2; exit 1; }

# Without this check, the build would fail only after minutes, in bindgen.
need-headers: need-server
	@test -f "$$('$(PG_CONFIG)' --includedir-server)/postgres.h" || { \
		echo "The server headers of PostgreSQL $(MAJOR) are missing. Install postgresql-server-dev-$(MAJOR) (Debian, Ubuntu;" \
			"'make setup' does it) or postgresql$(MAJOR)-devel (RPM)." >&2; exit 1; }

need-library: need-server
	@test -f '$(LIBRARY)' || { \
		echo "No library has been built for PostgreSQL $(MAJOR). Run 'make PG_CONFIG=$(PG_CONFIG)' first, without sudo." >&2; \
		exit 1; }

setup:
	scripts/setup.sh

setup-build:
	scripts/setup.sh --build-only

# Under sudo, install what the user has built: root may have no cargo, and should own nothing in target/.
install: $(if $(SUDO_USER),need-library,build)
	scripts/install.sh

# The C library then overwrites what the test servers free, so that a later read of it shows.
test test-regress test-cluster plans: export MALLOC_PERTURB_ := 165

test: setup test-regress
	scripts/with-server.sh cargo test $(CARGO_FLAGS) --no-fail-fast

test-unit:
	cargo test --release --workspace --exclude pg_cardinal --exclude cardinal-test --lib --bins -- \
		--skip on_a_server $(ONLY)

test-regress: build
	scripts/with-server.sh scripts/regress.sh $(ONLY)

test-cluster: build
	scripts/with-server.sh cargo test $(CARGO_FLAGS) --no-fail-fast $(foreach suite,$(or $(ONLY),*),--test '$(suite)') -- $(ARGS)

plans: build
	REWRITE=1 scripts/with-server.sh cargo test $(CARGO_FLAGS) --no-fail-fast --test plans -- $(ONLY) $(ARGS)

demo: setup-build build
	scripts/with-server.sh scripts/demo.sh

lint: need-headers
	cargo fmt --all --check
	cargo clippy $(CARGO_FLAGS) --all-targets -- -D warnings
	shellcheck scripts/*.sh .ci/run .ci/full
	flake8 --max-line-length 120 scripts
	mypy --strict --ignore-missing-imports --cache-dir '$(CARGO_TARGET_DIR)/mypy' scripts

bench: build
	SERVER_OPTIONS='-c shared_buffers=$(or $(BUFFERS),2GB)' scripts/with-server.sh scripts/bench.sh

bench-pgbench: build
	scripts/with-server.sh scripts/pgbench.sh

package: build
	scripts/package.sh
