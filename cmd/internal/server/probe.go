package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/state/db"
)

// probe sends a token down its whole path, from an installation that exists only for that.
func (e *examination) probe(ctx context.Context) {
	f := checkup.Finding{Check: "database", OK: true, Expected: "it takes a probe installation", Found: "writable", Fix: "check the setting database, and who may write there"}
	store, err := db.Open(ctx, e.Database)
	if err != nil {
		e.report.Add(f, err)
		return
	}
	defer store.Close()
	secret := dnschallenge.NewSecret()
	installation, err := store.Enrol(ctx, db.Enrolment{WithoutCode: true, Secret: secret})
	if !e.report.Add(f, err) {
		return
	}
	defer func() { _ = store.DeleteInstallation(context.WithoutCancel(ctx), installation.ID) }()

	token := dnschallenge.Record{Name: "_acme-challenge." + installation.ID + "." + e.Zone, Value: dnschallenge.NewSecret()}
	start := time.Now()
	err = e.publish(ctx, secret, token)
	if !e.report.Add(checkup.Finding{
		Check: "publish a probe token", OK: true, Expected: "HTTP 200 from the API", Found: fmt.Sprint("acknowledged in ", time.Since(start).Round(time.Millisecond)),
		Fix: "start certloop-server run; on 503, see the API's log: it needs its database, kvpsend and at least one name server",
	}, err) {
		return
	}
	for _, server := range e.servers {
		e.report.Add(checkup.Finding{
			Check: fmt.Sprintf("probe token at %s (%s)", server.Name, server.Addresses[0]), OK: true, Expected: "the token, as soon as the API has answered", Found: "served",
			Fix: "list this name server in kvpsend.receivers, or take it out of the delegation",
		}, dnsclient.Serves(ctx, []dnsclient.Server{server}, []dnsclient.Record{{Name: token.Name, Value: token.Value}}))
	}
	reply, err := e.Resolver.AskResolver(ctx, token.Name, dns.TypeTXT)
	if err == nil && !slices.Contains(dnsclient.Values(reply.Answer, dns.TypeTXT), token.Value) {
		err = errors.New(dns.RcodeToString[reply.Rcode] + ", without the token")
	}
	e.report.Add(checkup.Finding{
		Check: "probe token through the resolver", OK: true, Expected: "the token, as a CA would find it", Found: "found",
		Fix: "mend the delegation; after a change, wait until the old records have left the resolver's cache",
	}, err)
}

// publish does not use the devices' client, which rightly refuses a listen address: it has no name to verify,
// and may be plain HTTP. The secret is thrown away in a moment.
func (e *examination) publish(ctx context.Context, secret string, token dnschallenge.Record) error {
	client := web.NewClient(nil, restapi.DefaultPublishTimeout+5*time.Second, 1<<16)
	defer client.Close()
	url := e.URL
	if url == "" {
		url = "http://" + web.Dialable(e.API.Listen)
		transport := &http.Transport{}
		if client.HTTP.Transport = transport; e.API.Secure() {
			url = "https://" + web.Dialable(e.API.Listen)
			transport.TLSClientConfig = &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(s tls.ConnectionState) error {
				if expiry := s.PeerCertificates[0].NotAfter; time.Now().After(expiry) {
					return errors.New("the API's certificate expired at " + text.Time(expiry))
				}
				return nil
			}}
		}
	}
	body, err := json.Marshal(map[string][]dnschallenge.Record{"records": {token}})
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(url, "/")+"/v1/challenges", bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+secret)
	reply, err := client.Do(ctx, req)
	if err == nil && reply.Status != http.StatusOK {
		return reply.Problem()
	}
	return err
}
