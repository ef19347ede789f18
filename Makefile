# docs/development.md describes each target. Each installs what it needs.
cache := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/memring
target := $(or $(CARGO_TARGET_DIR),target)
scripts := .ci/run $(wildcard scripts/*) tests/cluster/cluster tests/cluster/archive
# The commits whose formats every later one must speak.
released := 0def315 e965443
cargo_test := scripts/repeat-failures cargo test --locked
export PATH := $(cache)/bin:$(PATH)

.PHONY: run test stress lint fleet chart incidents clients partitions e2e e2e-older compat upgrade history soak fuzz bench bench-footprint bench-fleet bench-micro bench-watchers manifests helm setup
.NOTPARALLEL:

run:
	@scripts/setup run
	cargo build --locked
	@scripts/run $(target)/debug/memring

# The tests in tests/local mostly wait for leases, so more of them than cores run at a time.
test: lint
	$(cargo_test) --lib $(patsubst tests/%.rs,--test %,$(wildcard tests/*.rs)) --no-fail-fast
	$(cargo_test) --doc
	$(cargo_test) --test local -- --test-threads 8

stress:
	@scripts/setup test
	$(cargo_test) --test local -- --ignored --test-threads 3 --show-output $(ONLY)

lint:
	@scripts/setup test
	cargo fmt --check
	rustfmt --check --edition 2024 benches/clients/src/main.rs
	cargo clippy --locked --all-targets --all-features -- --deny warnings
	@# That leaves out the tests which have a target of their own.
	cargo clippy --locked --test '*' --all-features -- --deny warnings
	cargo clippy --locked --lib --no-default-features -- --deny warnings
	RUSTDOCFLAGS="--deny warnings" cargo doc --locked --no-deps --lib
	shellcheck $(scripts)

fleet:
	@scripts/setup run
	$(cargo_test) --test fleet -- --test-threads 1 --show-output

chart: helm
	helm lint --strict --kube-version 1.37.0 charts/memring
	$(cargo_test) --test chart

incidents: helm
	@scripts/setup incidents
	@scripts/tools exporter
	$(cargo_test) --test incidents -- --test-threads 4 --show-output $(ONLY)

clients:
	@scripts/setup clients
	@scripts/clients $(cache)/clients
	cargo test --locked --test clients --no-run
	MEMRING_CLIENTS=$(cache)/clients scripts/as-pod $(cargo_test) --offline --test clients

partitions:
	@scripts/setup partitions
	cargo test --locked --test partitions --no-run
	scripts/as-pod $(cargo_test) --offline --test partitions -- --test-threads 1 --show-output $(ONLY)

e2e upgrade:
	@scripts/with-cluster --check
	$(if $(filter upgrade,$@),scripts/build-released $(firstword $(released)) $(target)/released)
	cargo test --locked --test $@ --no-run
	$(if $(filter upgrade,$@),MEMRING_RELEASED=$(target)/released) scripts/with-cluster \
		$(cargo_test) --offline --test $@ -- --test-threads 1 --show-output $(ONLY)

# Below 1.36 the label needs the webhook.
e2e-older:
	MEMRING_TEST_KUBERNETES=1.34.3 $(MAKE) e2e ONLY=$(or $(ONLY),injection)

compat:
	@scripts/setup run
	for commit in $(released); do \
		scripts/build-released $$commit $(target)/released && \
		MEMRING_RELEASED_COMMIT=$$commit MEMRING_RELEASED_BINARY=$(abspath $(target))/released/memring \
			$(cargo_test) --test compat -- --test-threads 1 --show-output || exit; \
	done

history soak:
	@scripts/setup run
	$(cargo_test) --test long -- --test-threads 1 --nocapture $@

fuzz:
	cargo fuzz --version || cargo install --locked cargo-fuzz
	targets=$$(cargo fuzz list) && for name in $$targets; do \
		mkdir -p fuzz/corpus/$$name && \
		cargo +nightly fuzz run --sanitizer none $$name fuzz/corpus/$$name fuzz/seeds/$$name -- -max_total_time=$(or $(SECONDS_EACH),600) || exit; \
	done

# They measure the image's own binary. The load generator's time goes to system calls, so it needs no release build.
bench: NAMES ?= latency peers replicas clients
bench-footprint: NAMES := footprint
bench-fleet: NAMES := fleet
benches = $(patsubst %,--bench %,$(filter-out clients,$(NAMES)))
bench bench-footprint bench-fleet:
	@scripts/setup bench
	$(if $(benches),scripts/build-static $(target)/static)
	$(if $(benches),MEMRING_TEST_BINARY=$(target)/static/memring cargo bench --locked --profile dev $(benches) -- $(ARGS))
	$(if $(filter clients,$(NAMES)),cargo run --release --manifest-path benches/clients/Cargo.toml --target-dir $(target)/clients)

bench-micro:
	cargo bench --locked --no-default-features --features bench --bench micro -- $(ARGS)

bench-watchers:
	@scripts/with-cluster --check
	cargo bench --locked --profile dev --bench watchers --no-run
	scripts/with-cluster cargo bench --locked --offline --profile dev --bench watchers

manifests: helm
	scripts/manifests manifests

helm:
	@scripts/setup chart
	@scripts/tools helm

setup:
	scripts/setup run test chart incidents clients partitions e2e bench
