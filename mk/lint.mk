# The linters. FILES='a.c b.h' limits the C checks to those files.

.PHONY: lint lint-format lint-tidy lint-shell lint-python lint-includes lint-warnings format

FILES ?= $(sort $(shell find $(wildcard $(PRODUCT_FOLDERS) tests) -name '*.[ch]'))
TIDY_STAMPS = $(patsubst %.c,$(BUILD)/lint/%.tidy,$(filter %.c,$(FILES)))
PRODUCT_SOURCES = $(filter $(addsuffix /%.c,$(PRODUCT_FOLDERS)),$(FILES))
SCRIPT_FOLDERS = $(wildcard .ci scripts examples tests conf debian/*inst debian/*rm)
SHELL_SCRIPTS = $(shell grep -rlIE '^.(!.*[/ ](ba)?sh$$| shellcheck shell=)' $(SCRIPT_FOLDERS))

lint: lint-format lint-includes lint-shell lint-python lint-warnings lint-tidy ## run every linter

format: ## lay out the C files with clang-format
	$(Q)clang-format -i $(FILES)

lint-format:
	$(Q)clang-format --dry-run --Werror $(FILES)

lint-includes:
	$(Q)scripts/check-includes $(PRODUCT_FOLDERS)

lint-shell:
	$(Q)shellcheck --external-sources --source-path=SCRIPTDIR:examples $(SHELL_SCRIPTS)

lint-python:
	$(Q)$(PYTHON) -m pyflakes tests

# A newer compiler's warnings must not stop a user's build, so only this check has -Werror.
# It compiles in full, because some warnings come from the optimiser.
lint-warnings: $(PRODUCT_SOURCES:%.c=$(BUILD)/lint/%.warnings)
lint-tidy: $(TIDY_STAMPS)

$(BUILD)/lint/%.warnings: %.c $(CONFIG)
	@mkdir -p $(@D)
	$(Q)$(CC) $(ALL_CFLAGS) -Werror -g0 -S -MF $@.d -o $@ $<

$(BUILD)/lint/%.tidy: %.c .clang-tidy $(CONFIG)
	$(call show,TIDY)
	@mkdir -p $(@D)
	@$(CC) $(SOURCE_FLAGS) -MM -MP -MT $@ -MF $@.d $<
	$(Q)clang-tidy --quiet $< -- $(SOURCE_FLAGS) -fno-caret-diagnostics
	@touch $@

-include $(shell find $(BUILD)/lint -name '*.d' 2>/dev/null)
