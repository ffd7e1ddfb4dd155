package screen

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/agent"
)

func stateCell(c agent.CertificateStatus) cell {
	switch {
	case c.State != agent.Valid:
		return cell{string(c.State), bad}
	case c.Staging:
		return cell{"staging", attention}
	}
	return cell{string(c.State), good}
}

func lifeLeft(c agent.CertificateStatus, now time.Time) string {
	const bar = 10
	if c.Serial == "" {
		return ""
	}
	left := max(c.NotAfter.Sub(now), 0)
	share := left.Seconds() / max(c.NotAfter.Sub(c.NotBefore).Seconds(), 1)
	filled := min(int(math.Ceil(bar*share)), bar)
	return fmt.Sprintf("[%s%s] %s", strings.Repeat("#", filled), strings.Repeat(".", bar-filled), roughly(left))
}

// serversCell is "served" only for what has been seen. "written" is as far as certloop can tell without verify.
func serversCell(c agent.CertificateStatus) cell {
	switch c.Deploy {
	case "":
		return cell{}
	case "pending":
		return cell{"pending", bad}
	}
	isServed := func(server agent.ServerStatus) bool { return server.Served == agent.ServedYes }
	if c.Served == agent.ServedNotChecked && slices.ContainsFunc(c.Servers, isServed) {
		return cell{"served+written", attention}
	}
	return servedCell(c.Served)
}

func servedCell(served agent.Served) cell {
	switch served {
	case agent.ServedYes:
		return cell{"served", good}
	case agent.ServedNo:
		return cell{"not served", bad}
	}
	return cell{"written", attention}
}

func rehearsalCell(r agent.RehearsalStatus) cell {
	switch r.Result {
	case agent.RehearsalPassed:
		return cell{"passed", good}
	case agent.RehearsalFailed:
		return cell{"failed", bad}
	case agent.RehearsalFailing:
		return cell{"failing", attention}
	case agent.RehearsalPartly:
		return cell{"not checked", attention}
	}
	return cell{"none yet", attention}
}

func fromNow(t, now time.Time) string {
	switch {
	case t.IsZero():
		return ""
	case t.After(now):
		return "in " + roughly(t.Sub(now))
	}
	return "now"
}

func ago(t, now time.Time) string { return roughly(max(now.Sub(t), 0)) + " ago" }

func lasting(word string, until, now time.Time) string {
	if until.IsZero() {
		return word
	}
	return word + " for " + roughly(until.Sub(now))
}

// SomeDomains names the first few domains, and counts the others.
func SomeDomains(domains []string) string {
	const shown = 2
	if len(domains) > shown+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(domains[:shown], " "), len(domains)-shown)
	}
	return strings.Join(domains, " ")
}

// roughly rounds down to the largest unit of which there are at least two.
func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%dd", d/(24*time.Hour))
	case d >= 2*time.Hour:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d >= 2*time.Minute:
		return fmt.Sprintf("%dm", d/time.Minute)
	}
	return fmt.Sprintf("%ds", d/time.Second)
}
