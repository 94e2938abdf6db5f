# Builds and downloads live outside the checkout, so that a fresh clone starts warm.
export FIBULA_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/fibula
export CARGO_TARGET_DIR ?= $(FIBULA_CACHE)/target

FIBULA := $(CARGO_TARGET_DIR)/debug/fibula
SCRIPTS := .ci/run examples/demo/run examples/demo/networks.sh packaging/generate packaging/image \
	$(filter-out tests/setup/helm,$(wildcard tests/setup/*))
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
IMAGE ?= fibula:$(VERSION)
IMAGE_FILE ?= $(FIBULA_CACHE)/fibula-image.tar
PROFILE ?= release
FUZZ_SECONDS ?= 60
SUITE ?= native
# These take a quarter of a minute or more each, so they wait for test-full.
SLOW := random_objects_of_every_kind a_path_is_computed over_ipip_a_receiver over_gre_receivers members_peer_inside \
	every_hop_counts every_part_is_repaired whole_way:: stale:: platforms:: lockout::a_pending lockout::an_outage \
	lockout::a_learned lockout::a_node lockout::a_route rollout::turns every_restart_beside bgp_rack:: \
	services::an_address services::each_refusal crowded::pods_and whose_ids_collide
DEMO := tests/setup/on-full-kernel examples/demo/run $(FIBULA)
BPF := src/subsystems/siit/bpf/siit.bpf src/subsystems/srv6/bpf/count.bpf
# With no path of this machine in the object, one compiler always gives the same bytes.
compile_bpf = (cd $(dir $(1)) && clang-14 -target bpf -mcpu=v2 -O2 -g -Wall -Werror -fdebug-compilation-dir=. \
	-I/usr/include/$$(gcc -print-multiarch) -c $(notdir $(1)).c -o $(2) && llvm-strip-14 --strip-debug $(2))

.PHONY: demo test test-one test-on-full-kernel test-natively test-logic test-full test-emulated test-experiments bench fuzz lint setup generate bpf image

demo: ## Send traffic through SIIT-DC, SRv6, MPLS and a one-way link, with no cluster
	tests/setup/packages demo
	tests/setup/kernel 6.12
	cargo build --locked
	$(DEMO)

test: lint ## Everything that a change must pass
	cargo test --locked --no-run
	cargo doc --locked --no-deps --lib
	$(MAKE) --jobs 2 --output-sync=target test-natively test-on-full-kernel test-logic

# An emulated guest keeps one core busy, so these two share the machine well.
test-on-full-kernel:
	cargo test --locked --test guest -- $(SLOW:%=--skip %)

test-natively:
	cargo test --locked --no-fail-fast --test native --test cluster -- $(SLOW:%=--skip %)

test-logic:
	cargo test --locked --lib

test-one: ## Run the tests that have NAME in their names, in one SUITE
	cargo test --locked $(if $(filter lib,$(SUITE)),--lib,--test $(SUITE)) -- $(NAME)

test-full: test ## Also a real kubelet, today's CRD server, the experiments, the oldest kernel, cargo install and upgrades
	tests/setup/packages full
	tests/setup/kubernetes apiextensions-apiserver kubelet
	tests/setup/kernel 6.1
	tests/setup/released
	$(MAKE) image PROFILE=dev IMAGE_FILE=$(FIBULA_CACHE)/test-image.tar
	cargo test --locked --test full --test guest --test cluster --test native --no-run
	$(MAKE) --jobs 2 --output-sync=target test-emulated test-experiments

test-emulated:
	$(DEMO)
	cargo test --locked --test guest --test cluster --test native -- $(SLOW)
	FIBULA_KERNEL=6.1 cargo test --locked --test guest -- --skip psp_ --skip next_csid_

test-experiments:
	cargo test --locked --test full -- --test-threads 1

bench: ## Measure speed and memory beside other tools. ONLY=translator, say, runs one part
	tests/setup/packages bench
	tests/setup/kernel 6.12 6.1
	tests/setup/jool
	tests/setup/kubernetes kubectl kube-apiserver
	cargo bench --locked --bench bench -- $(ONLY)

fuzz: ## Run each fuzz target for FUZZ_SECONDS
	command -v cargo-fuzz || cargo install --locked cargo-fuzz
	for target in $(basename $(notdir $(wildcard fuzz/*.rs))); do \
		mkdir -p $(FIBULA_CACHE)/corpus/$$target && \
		cargo fuzz run --sanitizer none $$target $(FIBULA_CACHE)/corpus/$$target examples -- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

lint: setup
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/*.rs
	cargo clippy --locked --all-targets -- --deny warnings
	cargo clippy --locked --test full -- --deny warnings
	$(FIBULA_CACHE)/python/bin/ruff check --no-cache --line-length 130 tests/setup/helm
	tests/setup/helm lint charts/fibula
	shellcheck --external-sources $(SCRIPTS)
	@$(foreach program,$(BPF),$(call compile_bpf,$(program),$(FIBULA_CACHE)/bpf.o) && cmp $(program).o $(FIBULA_CACHE)/bpf.o &&) true \
		|| { echo "an eBPF object does not match its source: run make bpf"; exit 1; }

setup:
	tests/setup/packages test
	tests/setup/kernel 6.12
	tests/setup/kubernetes kubectl kube-apiserver kube-proxy
	tests/setup/python

generate: ## Regenerate the CRDs, the manifests, the editors' schema and the API reference
	tests/setup/python
	cargo build --locked
	packaging/generate $(FIBULA)

image: ## Build the container image into IMAGE_FILE, with no container engine. TARGET names another machine
	cargo rustc --locked --profile $(PROFILE) --bin fibula $(TARGET:%=--target %) -- -C target-feature=+crt-static \
		$(TARGET:%-unknown-linux-gnu=-C linker=%-linux-gnu-gcc)
	packaging/image $(CARGO_TARGET_DIR)/$(TARGET:%=%/)$(PROFILE:dev=debug)/fibula $(IMAGE) $(IMAGE_FILE)

bpf: ## Recompile the eBPF programs
	$(foreach program,$(BPF),$(call compile_bpf,$(program),$(notdir $(program)).o) &&) true
