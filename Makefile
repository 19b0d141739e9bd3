# Builds the library, the plugin, the filters and the larder command. `make help` lists the goals.
#
# This file compiles and links. Each file in mk/ adds the goals of one area.

# VARIANT=asan (with UBSan) or VARIANT=tsan builds and tests in a folder of its own.
VARIANT ?=
BUILD ?= build$(addprefix -,$(VARIANT))
VERSION := 1.0.0
PYTHON ?= /usr/bin/python3
OBJCOPY ?= objcopy
NM ?= nm
JOBS ?= $(shell nproc)

SANITIZE_asan := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
SANITIZE_tsan := -fsanitize=thread
SANITIZE := $(SANITIZE_$(VARIANT))
CFLAGS ?= $(if $(SANITIZE),-O1 -g1,-O2 -g)

# Several goals on one command line are meant in turn, as in `make clean all`.
ifeq ($(MAKELEVEL)$(word 2,$(MAKECMDGOALS))$(filter -j%,$(MAKEFLAGS)),0)
MAKEFLAGS += -j$(JOBS)
endif
MAKEFLAGS += --no-builtin-rules --no-print-directory

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:
.PHONY: all run clean help FORCE

# Make brings config.mk up to date before any goal, which installs what the goals need. The file
# changes only when the compiler, the flags or the libraries do, and then everything is rebuilt.
PACKAGES := libisal libsodium libnbd liburing liblz4 inih jansson blkid
CLI_PACKAGES := ext2fs com_err
CONFIG := $(BUILD)/config.mk
GOALS := $(or $(MAKECMDGOALS),all)
ifneq ($(filter-out clean help uninstall,$(GOALS)),)
include $(CONFIG)
endif

$(CONFIG): export LIBRARY_PACKAGES = $(PACKAGES)
$(CONFIG): export COMMAND_PACKAGES = $(CLI_PACKAGES)
$(CONFIG): export BUILD_FLAGS = $(CC) $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) $(SANITIZE)
$(CONFIG): FORCE
	@CC='$(CC)' scripts/configure $@ $(GOALS)

WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes
SOURCE_FLAGS = -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DLARDER_VERSION='"$(VERSION)"' \
	-I. $(PACKAGE_CFLAGS) $(FEATURE_FLAGS) $(CPPFLAGS)
ALL_CFLAGS = $(SOURCE_FLAGS) -fPIC -fno-semantic-interposition -pthread -MMD -MP $(WARNINGS) \
	$(SANITIZE) $(CFLAGS)
LINK = $(CC) $(SANITIZE) $(CFLAGS) $(LDFLAGS) -Wl,--as-needed
LIBS = $(PACKAGE_LIBS) $(FEATURE_LIBS) -lm -ldl -pthread

# V=1 shows whole commands.
Q := $(if $(V),,@)
show = $(if $(V),,@printf '  %-4s %s\n' $(1) $@)

sources = $(sort $(wildcard $(addsuffix /*.c,$(1)) $(addsuffix /*/*.c,$(1))))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(call sources,$(1)))

LIBRARY_FOLDERS := common redundancy cache-core recovery service
PRODUCT_FOLDERS := $(LIBRARY_FOLDERS) plugin filters cli
LIBRARY_OBJECTS := $(call objects,$(LIBRARY_FOLDERS))
CLI_OBJECTS := $(call objects,cli)
# Each folder in filters/ is a filter, and the files beside those folders are part of every filter.
FILTERS := $(sort $(notdir $(patsubst %/,%,$(dir $(wildcard filters/*/*.c)))))
FILTER_SHARED_OBJECTS := $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard filters/*.c))
MODULES := $(if $(call sources,plugin),$(BUILD)/nbdkit-larder-plugin.so) \
	$(FILTERS:%=$(BUILD)/nbdkit-larder-%-filter.so)
PRODUCTS := $(BUILD)/liblarder.so $(MODULES) $(if $(wildcard cli/main.c),$(BUILD)/larder)

all: $(PRODUCTS) ## build the command, the plugin and the filters

$(BUILD)/obj/%.o: %.c $(CONFIG)
	$(call show,CC)
	@mkdir -p $(@D)
	$(Q)$(CC) $(ALL_CFLAGS) -c -o $@ $<

$(BUILD)/liblarder.a: $(LIBRARY_OBJECTS)
	$(call show,AR)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/larder: $(CLI_OBJECTS) $(BUILD)/liblarder.a
	$(call show,LINK)
	$(Q)$(LINK) -o $@ $^ $(CLI_LIBS) $(LIBS)

# nbdkit loads modules with RTLD_GLOBAL, where a name such as log_line would replace its namesake
# in any other library, or be replaced by it. So every name that liblarder.so exports gets the
# prefix larder_, in the library and in the modules alike, and a module exports only its entry.
RENAMES := $(BUILD)/obj/renames
$(RENAMES): $(LIBRARY_OBJECTS)
	$(Q)$(NM) --defined-only --extern-only $^ | \
		awk 'NF == 3 && $$3 !~ /^larder_/ { print $$3, "larder_" $$3 }' | sort -u >$@

define link_shared
$(call show,LINK)
$(Q)$(LD) -r -o $(BUILD)/obj/$(@F).o $(filter %.o,$^)
$(Q)$(OBJCOPY) --redefine-syms=$(RENAMES) $(BUILD)/obj/$(@F).o
$(Q)$(LINK) -shared -o $@ $(BUILD)/obj/$(@F).o $(1) $(LIBS)
endef

# Threads' destructors may run after nbdkit has unloaded the modules, so the library stays mapped.
LIBRARY_LINK_FLAGS := -Wl,-soname,liblarder.so -Wl,-Bsymbolic -Wl,-z,nodelete
$(BUILD)/liblarder.so: $(LIBRARY_OBJECTS) $(RENAMES)
	$(call link_shared,$(LIBRARY_LINK_FLAGS))

# The library is beside a module, or one folder up where nbdkit opens it by its short name.
MODULE_LINK_FLAGS = -L$(BUILD) -llarder -Wl,-rpath,'$$ORIGIN:$$ORIGIN/..'
$(call objects,plugin filters): ALL_CFLAGS += -fvisibility=hidden

$(BUILD)/nbdkit-larder-plugin.so: $(call objects,plugin) $(BUILD)/liblarder.so
	$(call link_shared,$(MODULE_LINK_FLAGS))

$(foreach name,$(FILTERS),$(eval \
	$(BUILD)/nbdkit-larder-$(name)-filter.so: $(call objects,filters/$(name))))
$(BUILD)/nbdkit-larder-%-filter.so: $(FILTER_SHARED_OBJECTS) $(BUILD)/liblarder.so
	$(call link_shared,$(MODULE_LINK_FLAGS))

run: all ## serve a demo disk through three SSD files
	@scripts/demo $(BUILD)

clean: ## remove what was built; the demo's data stays
	rm -rf $(BUILD) build-asan build-tsan build-fuzz build-mutants

help: ## list the goals
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' \
		Makefile mk/*.mk

# test.mk comes first because the other areas build on its variables.
include mk/test.mk $(filter-out mk/test.mk,$(sort $(wildcard mk/*.mk)))

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
