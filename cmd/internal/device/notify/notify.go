// Package notify passes the agent's events to a command or a webhook.
package notify

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/web"
)

// Notifier is the section [notify].
type Notifier struct {
	Command hook.Command
	URL     string // a secret: it is never in an error
	Roots   *x509.CertPool
	Kinds   []string // nil means all

	// While one of the two fails, this keeps the other from getting the same event at every retry.
	mu     sync.Mutex
	partly map[subject]delivery
}

type subject struct {
	name string
	kind agent.EventKind
}

// delivery says which of the two have had the event with this serial and day.
type delivery struct {
	stamp            string
	command, webhook bool
}

// Send gives the event, as JSON, to the command's standard input and in a POST to the webhook.
func (n *Notifier) Send(ctx context.Context, e agent.Event) error {
	if n.Kinds != nil && !slices.Contains(n.Kinds, string(e.Kind)) {
		return nil
	}
	body, err := json.Marshal(e)
	if err != nil {
		return err
	}
	key, stamp := subject{e.Name, e.Kind}, e.Serial+e.Time.Format(time.DateOnly)
	n.mu.Lock()
	got := n.partly[key]
	n.mu.Unlock()
	if got.stamp != stamp {
		got = delivery{stamp: stamp}
	}
	var runErr, postErr error
	if !got.command {
		runErr = n.run(ctx, e, body)
	}
	if !got.webhook && n.URL != "" {
		postErr = n.post(ctx, body)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.partly == nil {
		n.partly = map[subject]delivery{}
	}
	if n.partly[key] = (delivery{stamp, runErr == nil, postErr == nil}); runErr == nil && postErr == nil {
		delete(n.partly, key)
	}
	return errors.Join(runErr, postErr)
}

func (n *Notifier) run(ctx context.Context, e agent.Event, body []byte) (err error) {
	if len(n.Command.Args) > 0 {
		_, err = n.Command.Pipe(ctx, append(body, '\n'), "CERTLOOP_EVENT="+string(e.Kind), "CERTLOOP_NAME="+e.Name,
			"CERTLOOP_MESSAGE="+e.Message, "CERTLOOP_SERIAL="+e.Serial, "CERTLOOP_DOMAINS="+strings.Join(e.Domains, " "))
	}
	return err
}

func (n *Notifier) post(ctx context.Context, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, n.URL, bytes.NewReader(body))
	if err != nil {
		return errors.New("webhook: its URL is malformed")
	}
	req.Header.Set("Content-Type", "application/json")
	client := web.NewClient(n.Roots, 15*time.Second, 1<<20)
	defer client.Close()
	reply, err := client.Do(ctx, req)
	if err == nil && !reply.OK() {
		err = fmt.Errorf("HTTP %d", reply.Status)
	}
	if err != nil {
		return fmt.Errorf("webhook: %w", err)
	}
	return nil
}
