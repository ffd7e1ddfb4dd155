package restapi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

const (
	maxRecords   = 256 // in one request
	maxAddresses = 16
	briefWait    = 2 * time.Second
)

func (a *api) nameOf(i db.Installation) string { return i.ID + "." + a.Zone }

func readSecret(r request) (string, error) {
	var body struct{ Secret string }
	if err := readJSON(r, &body); err != nil {
		return "", err
	}
	if !is256Bits(body.Secret) {
		return "", refuse(http.StatusBadRequest, `expected "secret" to be 43 base64url characters`)
	}
	return body.Secret, nil
}

func (a *api) enrol(r request) (reply, error) {
	code, err := bearer(r)
	if err != nil {
		return reply{}, err
	}
	secret, err := readSecret(r)
	if err != nil {
		return reply{}, err
	}
	i, err := a.Store.Enrol(r.Context(), db.Enrolment{Code: code, Secret: secret})
	if err != nil {
		return reply{}, err
	}
	if i.Disabled {
		return reply{}, db.ErrDisabled
	}
	a.audit(r, "enrolled", i, slog.String("code", i.Code))
	return jsonReply(http.StatusCreated, map[string]string{"id": i.ID, "name": a.nameOf(i)}), nil
}

func (a *api) rotateSecret(r request) (reply, error) {
	i, err := a.bySecret(r)
	if err != nil {
		return reply{}, err
	}
	secret, err := readSecret(r)
	if err != nil {
		return reply{}, err
	}
	if err := a.Store.SetSecret(r.Context(), i, secret); errors.Is(err, db.ErrNotFound) {
		return reply{}, unauthorized("the secret has just been replaced")
	} else if err != nil {
		return reply{}, err
	}
	a.audit(r, "rotated the secret", i)
	return reply{status: http.StatusNoContent}, nil
}

func (a *api) setAddresses(r request) (reply, error) {
	i, err := a.bySecret(r)
	if err != nil {
		return reply{}, err
	}
	var body struct{ Addresses []string }
	if err := readJSON(r, &body); err != nil {
		return reply{}, err
	}
	if body.Addresses == nil || len(body.Addresses) > maxAddresses {
		return reply{}, refuse(http.StatusBadRequest, fmt.Sprintf(`expected a list of up to %d "addresses"`, maxAddresses))
	}
	addresses := make([]netip.Addr, len(body.Addresses))
	for n, s := range body.Addresses {
		if addresses[n], err = netip.ParseAddr(s); err != nil || addresses[n].Zone() != "" {
			return reply{}, refuse(http.StatusBadRequest, fmt.Sprintf("%.100q is not an IP address", s))
		}
	}
	if err := a.Store.SetAddresses(r.Context(), i.ID, a.nameOf(i), addresses); err != nil {
		return reply{}, err
	}
	a.audit(r, "set addresses", i, slog.String("addresses", strings.Join(body.Addresses, " ")))
	a.syncBriefly(r.Context())
	return reply{status: http.StatusNoContent}, nil
}

// token checks that an installation may publish value at name.
func (a *api) token(i db.Installation, name, value string) (db.Token, error) {
	owner, err := dnsname.Owner(name)
	switch {
	case err != nil:
		return db.Token{}, refuse(http.StatusBadRequest, fmt.Sprintf("%.300q is not a record name: %s", name, err))
	case !dnsname.Within(owner, a.nameOf(i)):
		return db.Token{}, refuse(http.StatusForbidden, fmt.Sprintf("%s is not at or below this installation's name, %s", owner, a.nameOf(i)))
	case !is256Bits(value):
		return db.Token{}, refuse(http.StatusBadRequest, fmt.Sprintf("expected the value for %s to be 43 base64url characters", owner))
	}
	return db.Token{Name: owner, Value: value}, nil
}

func (a *api) publish(r request) (reply, error) {
	i, err := a.bySecret(r)
	if err != nil {
		return reply{}, err
	}
	var body struct {
		Records []db.Token
		Probe   bool
		Renewal *bool
	}
	if err := readJSON(r, &body); err != nil {
		return reply{}, err
	}
	if len(body.Records) == 0 || len(body.Records) > maxRecords {
		return reply{}, refuse(http.StatusBadRequest, fmt.Sprintf(`expected 1 to %d "records", got %d`, maxRecords, len(body.Records)))
	}
	for n, record := range body.Records {
		if body.Records[n], err = a.token(i, record.Name, record.Value); err != nil {
			return reply{}, err
		}
	}
	return a.store(r, i, body.Records, db.Purpose{Probe: body.Probe, Renewal: body.Renewal})
}

func (a *api) store(r request, i db.Installation, tokens []db.Token, purpose db.Purpose) (reply, error) {
	if err := a.spend(r, i, tokens, purpose); err != nil {
		return reply{}, err
	}
	receipt, err := a.Store.Publish(r.Context(), i.ID, tokens, a.TokenLifetime)
	if err != nil {
		return reply{}, err
	}
	if !purpose.Probe {
		a.Store.Fleet().NotePublish(i.ID)
	}
	return jsonReply(http.StatusOK, map[string]string{"expires": text.Time(receipt.Expires)}), a.awaitNameServers(r, i, tokens, receipt.Position)
}

// awaitNameServers is the long poll. It holds no database connection.
func (a *api) awaitNameServers(r request, i db.Installation, tokens []db.Token, committed db.Position) error {
	a.audit(r, "stored tokens", i, slog.String("name", tokens[0].Name), slog.Int("tokens", len(tokens)))
	err := a.syncTo(r.Context(), committed)
	if err == nil {
		return nil
	}
	if !errors.Is(r.Context().Err(), context.Canceled) {
		a.Logger.Warn("tokens did not reach the name servers", "installation", i.ID, "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "stored, but the name servers have not confirmed it; send the request again").retryIn(briefWait)
}

// syncBriefly gives the name servers a moment to catch up, for a change that promises nothing about them.
func (a *api) syncBriefly(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, briefWait)
	defer cancel()
	_ = a.Syncer.Sync(ctx)
}

func (a *api) deleteToken(r request) (reply, error) {
	i, err := a.bySecret(r)
	if err != nil {
		return reply{}, err
	}
	return a.remove(r, i, r.PathValue("value"))
}

func (a *api) remove(r request, i db.Installation, value string) (reply, error) {
	if is256Bits(value) {
		if err := a.Store.DeleteToken(r.Context(), i.ID, value); err != nil {
			return reply{}, err
		}
		a.audit(r, "deleted a token", i)
		a.syncBriefly(r.Context())
	}
	return reply{status: http.StatusNoContent}, nil
}

func (a *api) health(r request) (reply, error) {
	ctx, cancel := context.WithTimeout(r.Context(), briefWait)
	defer cancel()
	head, err := a.Store.Head(ctx)
	if err != nil {
		return reply{}, refuse(http.StatusServiceUnavailable, "the database does not answer").retryIn(briefWait)
	}
	if a.readyAt(ctx, head) != nil {
		return reply{}, refuse(http.StatusServiceUnavailable, "tokens would not reach the name servers").retryIn(briefWait)
	}
	return jsonReply(http.StatusOK, map[string]string{"status": "ok"}), nil
}
