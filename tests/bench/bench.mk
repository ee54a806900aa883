# Benchmarks. Each prints a table, and wants a quiet machine.

$(OUT)/bench/%: $(OUT)/obj/tests/bench/%.o
	@mkdir -p $(@D)
	$(LINK) -o $@ $^

.PHONY: bench-fsck

# `make bench-fsck FILES="1000 10000"` runs other sizes.
bench-fsck:
	@tests/packages.sh build fuse bench
	@$(MAKE) $(SUBMAKE_FLAGS) all $(OUT)/bench/populate
	@tests/bench/fsck.sh $(OUT) $(FILES)
