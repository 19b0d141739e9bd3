# The libFuzzer targets, built with clang in a folder of their own. See docs/testing.md.

.PHONY: fuzz test-fuzz fuzz-programs

FUZZ_BUILD := build-fuzz
FUZZ_SANITIZE := -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all
FUZZ ?= $(patsubst tests/fuzz/%-fuzz.c,%,$(sort $(wildcard tests/fuzz/*-fuzz.c)))
IMAGE_FUZZERS := $(patsubst %,$(BUILD)/fuzz/%,superblock journal summary staging)
BUILD_FUZZERS = $(MAKE) BUILD=$(FUZZ_BUILD) CC=clang CFLAGS='-O1 -g1' \
	SANITIZE='$(FUZZ_SANITIZE)' fuzz-programs

$(IMAGE_FUZZERS): FUZZ_LIBS = $(SIM_LIBS) -Wl,--wrap=checksum_bytes,--wrap=checksum_block
$(IMAGE_FUZZERS): $(BUILD)/obj/tests/fuzz/image.o $(BUILD)/obj/libsim.a
$(BUILD)/fuzz/%: $(BUILD)/obj/tests/fuzz/%-fuzz.o $(BUILD)/liblarder.a
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -fsanitize=fuzzer -o $@ $(filter %.o %/libsim.a,$^) \
		$(or $(FUZZ_LIBS),$(BUILD)/liblarder.a $(LIBS))

# Coverage of the simulator itself would only mislead the fuzzer.
ifeq ($(BUILD),$(FUZZ_BUILD))
$(BUILD)/obj/tests/sim/%.o: ALL_CFLAGS += -fno-sanitize=fuzzer-no-link
endif

fuzz-programs: $(FUZZ:%=$(BUILD)/fuzz/%)

test-fuzz: ## fuzz each parser briefly, from a fixed seed
	+@$(BUILD_FUZZERS)
	@tests/fuzz/run $(FUZZ_BUILD)/fuzz brief $(FUZZ)

fuzz: ## fuzz each parser, or FUZZ=NAME, for MINUTES=10
	+@$(BUILD_FUZZERS)
	@tests/fuzz/run $(FUZZ_BUILD)/fuzz $$(($(or $(MINUTES),10) * 60)) $(FUZZ)
