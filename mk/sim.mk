# The deterministic simulator, its sweeps and its directed cases. See docs/testing.md.

.PHONY: sim-programs test-sim test-sim-random test-sim-seeds test-sim-sweep test-sim-cases soak mutate

SIMULATE := $(BUILD)/tests/simulate
SIM_OBJECTS := $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %/main.c,$(wildcard tests/sim/*.c)))
SIM_CASES := $(patsubst tests/sim/cases/%.c,$(BUILD)/tests/sim/%,$(wildcard tests/sim/cases/*-test.c))
SIM_STEPS := $(patsubst %,$(BUILD)/obj/tests/sim/cases/%.o,steps hiding)
# The scheduler switches tasks at the library's mutexes.
SIM_LIBS = $(BUILD)/liblarder.a $(LIBS) \
	-Wl,--wrap=pthread_mutex_lock,--wrap=pthread_mutex_trylock,--wrap=pthread_mutex_unlock

$(BUILD)/obj/libsim.a: $(SIM_OBJECTS)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(SIMULATE): $(BUILD)/obj/tests/sim/main.o $(SIM_OBJECTS) $(BUILD)/liblarder.a
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -o $@ $(filter %.o,$^) $(SIM_LIBS)

$(SIM_CASES): $(BUILD)/tests/sim/%: $(BUILD)/obj/tests/sim/cases/%.o \
		$(SIM_STEPS) $(SIM_OBJECTS) $(BUILD)/liblarder.a
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -o $@ $(filter %.o,$^) $(SIM_LIBS) -lcmocka

$(BUILD)/tests/sim/backend-test: SIM_LIBS += -Wl,--wrap=blocks_drop_if
$(BUILD)/tests/sim/cramped-test: SIM_LIBS += -Wl,--wrap=policy_keep
$(BUILD)/tests/sim/lost-test: SIM_LIBS += -Wl,--wrap=codec_spoil
$(BUILD)/tests/sim/scale-test: SIM_LIBS += -Wl,--wrap=index_get
$(BUILD)/tests/sim/scrub-test: SIM_LIBS += -Wl,--wrap=scratch_take_shared
$(BUILD)/tests/sim/shortage-test: SIM_LIBS += -Wl,--wrap=order_push,--wrap=scratch_take

sim-programs: $(SIMULATE) $(SIM_CASES)

test-sim: test-sim-random test-sim-seeds test-sim-sweep test-sim-cases ## simulate 5,000 crashes, and sweep power cuts

test-sim-random: $(SIMULATE)
	@$(IN_BUILD) $(SIMULATE) --crashes $(if $(SANITIZE),500,5000)

# Seeds that have found a bug. A change to the engine's I/O can send one down another path, so a
# bug whose steps can be spelt out gets a directed case instead.
FOUND_SEEDS := 1051 1085 1135 1396 1420 1734 2687 100435 200574 2000362 3000116 5000503 7000215 \
	7000366 7000634 10001133 13003155 13003752 14001580 16002140 17001397 18001391 \
	22000299 23000189 33003338 34001065 34003888
test-sim-seeds: $(SIMULATE)
	@for seed in $(FOUND_SEEDS); do $(IN_BUILD) $(SIMULATE) --seed $$seed || exit; done

test-sim-sweep: $(SIMULATE)
	@$(IN_BUILD) $(SIMULATE) --sweep $(if $(SANITIZE),workload,all)

test-sim-cases: $(SIM_CASES)
	@$(IN_BUILD) scripts/run-unit-tests 1 $(SIM_CASES)

SEED ?= $(shell date +%s)000
CRASHES ?= 1000000
soak: $(SIMULATE) ## simulate CRASHES=N crashes, or for MINUTES=N, from SEED=N
	@$(IN_BUILD) $(SIMULATE) --seed $(SEED) \
		$(if $(MINUTES),--seconds $$(($(MINUTES) * 60)),--crashes $(CRASHES))

mutate: ## break each ordering rule in turn, or RULES=NAME, and see that a test fails
	+@$(PYTHON) -B tests/sim/mutate.py build-mutants $(RULES)
