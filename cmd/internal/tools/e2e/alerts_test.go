package e2e

import (
	"slices"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestAlertRules(t *testing.T) {
	t.Parallel()
	tested := found(t, `alertname(?:="|: )(\w+)`, "docs/alerts_test.yml")
	for _, alert := range found(t, `alert: (\w+)`, "docs/alerts.yml") {
		if !slices.Contains(tested, alert) {
			t.Errorf("docs/alerts_test.yml has no series that fires %s", alert)
		}
	}
	const docs = "../../../../docs"
	promtool := h.Need(t, "promtool")
	h.StartIn(t, docs, promtool, "check", "rules", "--lint-fatal", "alerts.yml").Expect(0, "SUCCESS")
	h.StartIn(t, docs, promtool, "test", "rules", "alerts_test.yml").Expect(0, "SUCCESS")
}
