# The command links before the whole library is there; a call to what is missing crashes.
$(BUILD)/larder: CLI_LIBS += -no-pie -Wl,--unresolved-symbols=ignore-all
