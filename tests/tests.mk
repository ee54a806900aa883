# Each folder of tests is one Criterion program: `make build/tests/kv && build/tests/kv`.

SUITES ?= base vlog kv fs fsck sim cli mount

SUITE_LIBS_base := tests/support base
SUITE_LIBS_vlog := tests/support vlog base
SUITE_LIBS_kv := tests/support kv vlog base
SUITE_LIBS_fs := tests/model tests/support fs kv vlog base
SUITE_LIBS_fsck := tests/model tests/support fsck fs kv vlog base
SUITE_LIBS_sim := tests/model tests/support fsck fs kv vlog base
SUITE_LIBS_cli := tests/support fs/cli fs/fuse fs kv vlog base
SUITE_LIBS_mount := tests/support base
SUITE_LIBS_canary := tests/support base

# tests/support/alloc.c can fail any one allocation, and tests/base/quirks.c the host's calls.
WRAPPED := malloc calloc realloc aligned_alloc strdup
WRAPPED_base := pread64 pwrite64 fdatasync fallocate64 io_uring_submit
WRAP = $(foreach function,$(WRAPPED) $(WRAPPED_$*),-Wl,--wrap=$(function))

$(OUT)/tests/%: $$(call objects,tests/$$*) $(OUT)/obj/tests/support/sanitizers.o \
                $$(call archives,$$(SUITE_LIBS_$$*))
	@mkdir -p $(@D)
	$(LINK) $(WRAP) -Wl,-u,alloc_fail -o $@ $^ -lcriterion -lfuse3 $(LDLIBS)

# These run the programs of their own variant.
$(OUT)/tests/cli $(OUT)/tests/fsck $(OUT)/tests/mount: | all

# Runs are named VARIANT/SUITE. TSan gets the mount suite, and the folders with a *_threads suite.
PRESENT = $(foreach suite,$(SUITES),$(if $(wildcard tests/$(suite)/*.c),$(suite)))
has_threads = $(shell grep -lE '^Test.[a-z0-9_]+_threads,' tests/$(1)/*.c)
RUNS_plain = $(PRESENT)
RUNS_asan = canary $(PRESENT)
RUNS_tsan = canary $(foreach suite,$(PRESENT),\
                $(if $(filter mount,$(suite))$(call has_threads,$(suite)),$(suite)))
VARIANTS ?= plain asan tsan

# Only now that the packages are there may anything be compiled, so each goal starts a new make.
SUBMAKE_FLAGS = --no-print-directory -s $(if $(filter -j%,$(MAKEFLAGS)),,-j$$(nproc))

.PHONY: test suites lint demo

# `make test SUITES=kv VARIANTS=asan` runs a part.
test:
	@tests/packages.sh build fuse test
	@for variant in $(VARIANTS); do \
	    echo "Building the $$variant tests"; \
	    $(MAKE) $(SUBMAKE_FLAGS) VARIANT=$${variant#plain} suites || exit; \
	done
	@tests/run.sh $(foreach variant,$(VARIANTS),$(addprefix $(variant)/,$(RUNS_$(variant))))

suites: $$(addprefix $(OUT)/tests/,$$(RUNS_$(or $(VARIANT),plain)))

lint:
	@tests/packages.sh build lint
	@tests/lint.sh $(LANGUAGE)

demo:
	@tests/packages.sh build fuse demo
	@$(MAKE) $(SUBMAKE_FLAGS) all
	@tests/demo.sh $(OUT)
