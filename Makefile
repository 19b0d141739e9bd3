# Builds the library, the plugin, the filters and the larder command into $(BUILD).

BUILD ?= build
CFLAGS ?= -O2 -g
PACKAGES := libisal libsodium libnbd liburing liblz4 inih jansson blkid
CLI_PACKAGES := ext2fs com_err

ALL_CFLAGS = -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -I. -fPIC -pthread -MMD -MP \
	-Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes $(CFLAGS)
LIBS = $(shell pkg-config --libs $(PACKAGES)) -lm -pthread
USE_LIBRARY = -L$(BUILD) -llarder -Wl,-rpath,'$$ORIGIN' -Wl,-rpath,'$$ORIGIN/..'

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard $(addsuffix /*.c,$(1)) $(addsuffix /*/*.c,$(1))))
LIBRARY_OBJECTS := $(call objects,common redundancy cache-core recovery service)

all: $(BUILD)/liblarder.so

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) -c -o $@ $<

$(BUILD)/liblarder.so: $(LIBRARY_OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) -shared -Wl,-Bsymbolic -o $@ $^ $(LIBS)

$(BUILD)/liblarder.a: $(LIBRARY_OBJECTS)
	rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/tests/%: $(BUILD)/obj/tests/unit/%.o $(BUILD)/liblarder.a
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS) -lcmocka

include $(wildcard mk/*.mk)

.SECONDARY:
-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
