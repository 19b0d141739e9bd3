# The benchmark. docs/performance.md explains the variables.

BENCH_SCALE ?= 1
BENCH_ROUNDS ?= 3
BENCH_MEMORY_DIR ?= /dev/shm
BENCH_DISK_DIR ?= $(BUILD)/bench
BENCH = $(PYTHON) -B tests/bench/run.py --build '$(BUILD)'
BENCH_PROGRAMS := $(patsubst tests/bench/%.c,$(BUILD)/bench/%,$(wildcard tests/bench/*.c))

.PHONY: bench bench-docs

bench: all $(BENCH_PROGRAMS) ## measure, in about 20 minutes; SECTIONS="hits writes" runs some
	@$(BENCH) --scale $(BENCH_SCALE) --rounds $(BENCH_ROUNDS) --memory-dir '$(BENCH_MEMORY_DIR)' \
		--disk-dir '$(BENCH_DISK_DIR)' $(SECTIONS)

bench-docs: ## write the measured figures to docs/performance.md
	@$(BENCH) --publish docs

$(BENCH_PROGRAMS): $(BUILD)/bench/%: $(BUILD)/obj/tests/bench/%.o $(call objects,tests/bench/rig) \
		$(TEST_ARCHIVES)
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -o $@ $^ $(CLI_LIBS) $(LIBS)
