package main

import (
	"strings"
	"testing"

	"github.com/certloop/certloop/acme/agent"
	h "github.com/certloop/certloop/internal/harness"
)

func TestThePlanDoesNotPassOldNamesOffAsNew(t *testing.T) {
	var plan strings.Builder
	printPlan(&plan, agent.Status{Certificates: []agent.CertificateStatus{
		{Name: "first", State: agent.Missing, Domains: []string{"a.test"}, RenewReason: "there is none"},
		{Name: "changed", State: agent.Valid, Serial: "01", Domains: []string{"old.test"}, RenewReason: "the domains have changed"},
	}})
	h.Equal(t, "the plan", plan.String(), "first: would order a certificate for a.test, and deploy it (there is none)\n"+
		"changed: would order a certificate, and deploy it (the domains have changed)\n")
}
