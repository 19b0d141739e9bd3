# Installing, and the Debian package.
#
# The products are installed side by side in MODULEDIR, as in the build folder, so that they find
# each other in the same way. BINDIR and nbdkit's own folders get relative links to them.

.PHONY: install uninstall deb

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
MODULEDIR ?= $(PREFIX)/lib/larder
UNITDIR ?= $(PREFIX)/lib/systemd/system
MANDIR ?= $(PREFIX)/share/man
DOCDIR ?= $(PREFIX)/share/doc/larder
COMPLETIONDIR ?= $(PREFIX)/share/bash-completion/completions

# nbdkit finds short names only in its own folders, which a private PREFIX must leave alone.
nbdkit_setting = $(shell PATH="$$PATH:/usr/sbin" nbdkit --dump-config 2>/dev/null | sed -n 's/^$(1)=//p')
SHORT_NAMES ?= $(if $(filter /usr /usr/local /opt /opt/%,$(PREFIX:%/=%)),yes,no)
NBDKIT_PLUGINDIR ?= $(if $(filter yes,$(SHORT_NAMES)),$(call nbdkit_setting,plugindir))
NBDKIT_FILTERDIR ?= $(if $(filter yes,$(SHORT_NAMES)),$(call nbdkit_setting,filterdir))

INSTALL_SETTINGS := BUILD VERSION DESTDIR BINDIR MODULEDIR UNITDIR MANDIR DOCDIR COMPLETIONDIR \
	NBDKIT_PLUGINDIR NBDKIT_FILTERDIR FILTERS

install: all ## install under PREFIX (/usr/local), or stage under DESTDIR
uninstall: ## remove what make install put there
install uninstall:
	@$(foreach name,$(INSTALL_SETTINGS),$(name)='$($(name))') scripts/install $@

# The package is built from a copy, because dpkg-buildpackage writes in and above its source.
DEB_SOURCE := $(BUILD)/deb/larder
deb: ## build the Debian package, and check it with lintian
	rm -rf $(BUILD)/deb $(BUILD)/larder_*.deb
	mkdir -p $(DEB_SOURCE)
	cp -R Makefile LICENSE README.md mk scripts conf docs debian $(PRODUCT_FOLDERS) $(DEB_SOURCE)
	cd $(DEB_SOURCE) && env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS dpkg-buildpackage -b --no-sign
	cp $(BUILD)/deb/larder_$(VERSION)_*.deb $(BUILD)
	lintian --fail-on error,warning $(BUILD)/deb/*.changes
	@echo "Install it with: sudo apt install $$(realpath $(BUILD)/larder_*.deb)"
