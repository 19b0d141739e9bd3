# Ceph support needs librbd's header to build. The library itself is loaded on first use.

.PHONY: test-ceph

FEATURE_FLAGS += $(if $(HAVE_RBD),-DHAVE_RBD)

test-ceph: all ## test against a one-node Ceph cluster on loopback
	@$(IN_BUILD) $(PYTEST) $(PYTEST_FLAGS) tests/ceph
