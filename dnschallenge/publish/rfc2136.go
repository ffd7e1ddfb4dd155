package publish

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const apiTimeout = 35 * time.Second

// RFC2136 sends signed updates to a primary server.
type RFC2136 struct {
	Server string
	Zone   string // empty means whichever the server says that the name is in
	Key    dnsclient.TSIG
}

// Target takes a name in the configured zone as it is.
func (p RFC2136) Target(name string) string {
	if p.Zone != "" && dnsname.Within(name, p.Zone) {
		return name
	}
	return ""
}

// Set adds or deletes one value.
func (p RFC2136) Set(ctx context.Context, target string, token state.Token, present bool) (err error) {
	if p.Zone == "" {
		if p.Zone, err = (dnsclient.Resolver{Address: p.Server}).Zone(ctx, target); err != nil {
			return err
		}
	}
	records := []dnsclient.Record{{Name: target, Type: "TXT", Value: token.Value}}
	if present {
		return dnsclient.Update(ctx, p.Server, p.Zone, p.Key, records, nil)
	}
	return dnsclient.Update(ctx, p.Server, p.Zone, p.Key, nil, records)
}

// ACMEDNS updates an account at an acme-dns server.
type ACMEDNS struct {
	URL, Username, Password string
	FullDomain              string
	Roots                   *x509.CertPool
}

// Target is the account's name, to which every challenge must have a CNAME.
func (p ACMEDNS) Target(string) string { return p.FullDomain }

// Set adds a value. The protocol has no way to delete one.
func (p ACMEDNS) Set(ctx context.Context, _ string, token state.Token, present bool) error {
	if !present {
		return nil
	}
	subdomain, _, _ := strings.Cut(p.FullDomain, ".")
	body, err := json.Marshal(map[string]string{"subdomain": subdomain, "txt": token.Value})
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(p.URL, "/")+"/update", bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header = http.Header{"X-Api-User": {p.Username}, "X-Api-Key": {p.Password}, "Content-Type": {"application/json"}}
	client := web.NewClient(p.Roots, apiTimeout, 1<<16)
	defer client.Close()
	reply, err := client.Do(ctx, req)
	if err == nil && !reply.OK() {
		err = reply.Problem()
	}
	if err != nil {
		return fmt.Errorf("acme-dns at %s: %w", req.URL.Host, err)
	}
	return nil
}

// Command runs a program with three more arguments, as lego's exec provider does:
// "present" or "cleanup", the record's name with a final dot, and its value.
type Command struct{ hook.Command }

// Target leaves it to the CNAMEs.
func (Command) Target(string) string { return "" }

// Set runs the program. A value can start with "-", so the environment has all three too.
func (p Command) Set(ctx context.Context, target string, token state.Token, present bool) error {
	action := "cleanup"
	if present {
		action = "present"
	}
	p.Args = slices.Concat(p.Args, []string{action, target + ".", token.Value})
	return p.Run(ctx, "CERTLOOP_ACTION="+action, "CERTLOOP_RECORD="+target+".", "CERTLOOP_VALUE="+token.Value, "CERTLOOP_DOMAIN="+token.Domain)
}
