# Each folder of tests is one Criterion program: `make build/tests/kv && build/tests/kv`.

SUITE_LIBS_base := tests/support base
SUITE_LIBS_vlog := tests/support vlog base
SUITE_LIBS_kv := tests/support kv vlog base
SUITE_LIBS_fs := tests/model tests/support fs kv vlog base
SUITE_LIBS_fsck := tests/model tests/support fsck fs kv vlog base
SUITE_LIBS_sim := tests/model tests/support fsck fs kv vlog base
SUITE_LIBS_cli := tests/support fs/cli fs/fuse fs kv vlog base
SUITE_LIBS_mount := tests/support base

# The wrappers in tests/support/alloc.c can fail any one allocation.
WRAP := $(foreach f,malloc calloc realloc aligned_alloc strdup,-Wl,--wrap=$(f))

$(OUT)/tests/%: $$(call objects,tests/$$*) $$(call archives,$$(SUITE_LIBS_$$*))
	@mkdir -p $(@D)
	$(LINK) $(WRAP) -Wl,-u,alloc_fail -o $@ $^ -lcriterion -lfuse3 $(LDLIBS)
