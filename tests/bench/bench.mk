# Benchmarks. Each prints a table, and wants a quiet machine.

$(OUT)/bench/%: $(OUT)/obj/tests/bench/%.o
	@mkdir -p $(@D)
	$(LINK) -o $@ $^ -lm

$(OUT)/bench/peak: $(OUT)/obj/tests/support/footprint.o

.PHONY: bench-fsck bench-space

# `make bench-fsck FILES="1000 10000"` runs other sizes.
bench-fsck:
	@tests/packages.sh build fuse bench
	@$(MAKE) $(SUBMAKE_FLAGS) all $(OUT)/bench/populate
	@tests/bench/fsck.sh $(OUT) $(FILES)

# `make bench-space CASES="copied cap" PERCENT=25` runs some cases, at a quarter of the size.
bench-space:
	@tests/packages.sh build fuse bench
	@$(MAKE) $(SUBMAKE_FLAGS) all $(OUT)/bench/fileset $(OUT)/bench/peak
	@tests/bench/space.sh $(OUT) $(CASES)
