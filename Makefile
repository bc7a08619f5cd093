# Every target first installs what it lacks, through scripts/setup.sh.

ARGS ?=
SEEDS ?= 50
FIRST ?= 1

BUILT := $(or $(CARGO_TARGET_DIR),target)
LINTERS := target/lint-venv/bin

.PHONY: help run test test-s3-clients test-power-cut test-compose test-install test-upgrade lint lint-rust lint-scripts chaos fuzz bench

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-15s %s\n", $$1, $$2 }' Makefile

# `exec` leaves no shell to die of Ctrl-C, so make waits until the cluster has stopped.
run: ## Build for release and start a local cluster (ARGS="--port 9000")
	@scripts/setup.sh run
	cargo build --release --locked --bin thumbring
	exec $(BUILT)/release/thumbring dev $(ARGS)

# The integration tests start the binary, so it is built first. Each runs a whole cluster
# against deadlines, so only two run at once.
test: ## Run every test
	@scripts/setup.sh test
	cargo build --workspace --all-targets --locked
	cargo test --workspace --locked --no-fail-fast -- --test-threads=2

test-s3-clients: ## Run aws-cli, mc, s3cmd, restic and django-storages too (needs micromamba)
	@scripts/setup.sh s3-clients
	cargo build --workspace --locked --bin thumbring --test s3
	cargo test --workspace --locked --test s3 -- clients:: --include-ignored --test-threads=2 $(ARGS)

# Cargo builds as you, and the runner takes only the test itself to root.
test-power-cut: ## Cut the power to nodes on loop images (needs root or sudo; ARGS=xfs picks tests)
	@scripts/setup.sh power-cut
	@scripts/power-cut.sh true
	cargo build --workspace --all-targets --locked
	cargo test --workspace --locked --test power \
		--config 'target."cfg(unix)".runner = ["$(CURDIR)/scripts/power-cut.sh"]' \
		-- --ignored --test-threads=1 --nocapture $(ARGS)

test-compose: ## Build the image, and take docker-compose.yml through faults and growth
	@scripts/setup.sh compose
	scripts/test-compose.sh

test-install: ## Install from a git URL and from packaged crates, and run each (ARGS=--debug)
	@scripts/setup.sh install
	scripts/test-install.sh $(ARGS)

test-upgrade: ## Build the first release from git, and upgrade a cluster of it under traffic
	@scripts/setup.sh upgrade
	cargo build --workspace --locked --bin thumbring --test upgrade
	old=$$(scripts/build-release.sh a24b16b) && THUMBRING_OLD_BIN=$$old \
		cargo test --workspace --locked --test upgrade old_release:: \
		-- --ignored --test-threads=1 $(ARGS)

lint: lint-scripts lint-rust ## Check formatting, lints and types

lint-rust:
	@scripts/setup.sh lint
	python3 scripts/layout.py
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo check --workspace --all-targets --locked

lint-scripts:
	@scripts/setup.sh lint
	shellcheck .ci/run scripts/*.sh deploy/compose/*.sh
	$(LINTERS)/ruff format --check scripts
	$(LINTERS)/ruff check scripts
	$(LINTERS)/mypy --strict --python-version 3.11 --cache-dir target/mypy-cache scripts/bench scripts/s3_clients scripts/*.py

chaos: ## Run the seeded fault suite (SEEDS=50 FIRST=1)
	@scripts/setup.sh test
	cargo build --workspace --all-targets --locked
	THUMBRING_BIN=$${THUMBRING_BIN:-$(BUILT)/debug/thumbring} \
		exec $(BUILT)/debug/examples/chaos --seeds $(SEEDS) --first $(FIRST) --jobs 2

fuzz: ## Fuzz the readers of segments, stored files, frames and S3 requests (FUZZ_SECONDS=60; ARGS=frames picks one)
	@scripts/setup.sh fuzz
	exec scripts/fuzz.sh $(ARGS)

bench: ## Build for release and measure it (ARGS="traffic writes", or ARGS=--help)
	@scripts/setup.sh bench $(if $(filter s3 s3-reads s3-uploads s3-listing,$(ARGS)),s3-peers)
	cargo build --release --locked --bin thumbring --example fill
	exec python3 -m scripts.bench --binary $(BUILT)/release/thumbring $(ARGS)
