# The reference pages, and the checks that need promtool.

.PHONY: docs test-metrics

docs: $(BUILD)/larder ## rewrite the reference in docs/ from the declarations of commands and keys
	$(Q)for page in docs/commands.md docs/configuration.md; do \
		scripts/update-reference $< $$page >$(BUILD)/page.md && cp $(BUILD)/page.md $$page || exit; \
	done

$(BUILD)/tools/promtool:
	$(Q)scripts/fetch-promtool $@

test-metrics: all $(BUILD)/tools/promtool ## check the metrics and the alert rules with promtool
	@$(IN_BUILD) $(PYTEST) $(PYTEST_FLAGS) tests/e2e/test_metrics.py
