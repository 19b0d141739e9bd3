# The cmocka programs and the end-to-end tests.
#
# UNIT=NAME... picks unit tests, as in UNIT=size. PYTEST_FLAGS reaches pytest, as in '-k drain'.

.PHONY: test test-unit test-e2e test-programs test-threads test-guest

UNIT ?= $(patsubst tests/unit/%-test.c,%,$(sort $(wildcard tests/unit/*-test.c)))
UNIT_TESTS = $(UNIT:%=$(BUILD)/tests/%-test)
E2E ?= tests/e2e
# Many tests spend their time waiting.
TEST_JOBS ?= $(shell echo $$(($(JOBS) + 2)))
PYTEST = $(PYTHON) -B -m pytest -q -p no:cacheprovider --timeout=300 --durations=5 --tb=short
# Runs a command against this build, and fails it if a sanitizer reports on any of its processes.
IN_BUILD = CC='$(CC)' scripts/in-build $(BUILD) '$(VARIANT)'

# Tests link archives, so that each takes only the objects that it uses.
TEST_ARCHIVES := $(BUILD)/obj/libsupport.a $(BUILD)/obj/libcli.a $(BUILD)/liblarder.a
$(BUILD)/obj/libsupport.a: $(call objects,tests/support)
$(BUILD)/obj/libcli.a: $(filter-out %/cli/main.o,$(CLI_OBJECTS))
$(BUILD)/obj/libsupport.a $(BUILD)/obj/libcli.a:
	@mkdir -p $(@D)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/tests/%-test: $(BUILD)/obj/tests/unit/%-test.o $(TEST_ARCHIVES)
	$(call show,LINK)
	@mkdir -p $(@D)
	$(Q)$(LINK) -o $@ $(filter %.o,$^) $(TEST_ARCHIVES) $(CLI_LIBS) $(LIBS) $(WRAPS) -lcmocka

$(BUILD)/tests/device-memory-test $(BUILD)/tests/nbd-threads-test: WRAPS = -Wl,--wrap=aligned_alloc
$(BUILD)/tests/file-device-test: WRAPS = -Wl,--wrap=pread64

test-programs: all $(UNIT_TESTS)

test: test-programs ## run the unit and end-to-end tests
	@$(MAKE) test-unit
	@$(MAKE) test-e2e

test-unit: $(UNIT_TESTS) ## run the cmocka tests
	@$(IN_BUILD) scripts/run-unit-tests $(TEST_JOBS) $(UNIT_TESTS)

test-e2e: all ## run the end-to-end tests
	@$(IN_BUILD) $(PYTEST) -n $(TEST_JOBS) $(PYTEST_FLAGS) $(E2E)

THREAD_UNITS = $(foreach name,$(UNIT),$(if $(findstring thread,$(name)),$(name)))
test-threads: ## run the tests of concurrency under ThreadSanitizer
	@$(MAKE) VARIANT=tsan BUILD=build-tsan test UNIT='$(THREAD_UNITS)' PYTEST_FLAGS='-m threads'

$(BUILD)/guest/initramfs: tests/guest/prepare tests/guest/init
	@tests/guest/prepare $(@D)

test-guest: all $(BUILD)/guest/initramfs ## run the kernel's and qemu's clients in emulated guests
	@$(IN_BUILD) $(PYTEST) --timeout=1500 $(PYTEST_FLAGS) tests/guest
