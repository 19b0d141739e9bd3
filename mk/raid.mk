# The RAID and the delta layer on simulated members, without the engine. See docs/testing.md.
#
# This file is read before sim.mk, whose variables therefore appear only in recipes.

.PHONY: test-sim-raid

SIMULATE_RAID := $(BUILD)/tests/simulate-raid
RAID_CASES := $(patsubst tests/sim/raid/%.c,$(BUILD)/tests/sim/%,$(wildcard tests/sim/raid/*-test.c))
RAID_RIG := $(patsubst %,$(BUILD)/obj/tests/sim/%.o,raid/rig raid/fake-shelf dice disk fiber host \
	model pattern report scheduler) $(BUILD)/liblarder.a

$(SIMULATE_RAID): $(patsubst %,$(BUILD)/obj/tests/sim/raid/%.o,simulate events) $(RAID_RIG)
$(RAID_CASES): $(BUILD)/tests/sim/%: $(BUILD)/obj/tests/sim/raid/%.o \
		$(BUILD)/obj/tests/sim/raid/cases.o $(RAID_RIG)
$(SIMULATE_RAID) $(RAID_CASES):
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -o $@ $(filter %.o,$^) $(SIM_LIBS) -lcmocka

$(BUILD)/tests/sim/raid-shortage-test: SIM_LIBS += -Wl,--wrap=scratch_take,--wrap=malloc

sim-programs: $(SIMULATE_RAID) $(RAID_CASES)
test-sim: test-sim-raid

test-sim-raid: $(SIMULATE_RAID) $(RAID_CASES)
	@$(IN_BUILD) scripts/run-unit-tests 1 $(RAID_CASES)
	@$(IN_BUILD) $(SIMULATE_RAID) 1 $(if $(SANITIZE),20,150)
	@$(IN_BUILD) $(SIMULATE_RAID) 143570 1

$(BUILD)/fuzz/raid: $(filter %.o,$(RAID_RIG))
$(BUILD)/fuzz/raid: FUZZ_LIBS = $(SIM_LIBS) -Wl,--wrap=checksum_bytes,--wrap=checksum_block
