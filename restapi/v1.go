package restapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state/db"
)

const (
	maxRecords = 256 // in one request
	briefWait  = 2 * time.Second
)

// is256Bits reports whether s is 43 base64url characters, the form of both secrets and tokens.
func is256Bits(s string) bool {
	return len(s) == 43 && strings.Trim(s, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

func bearer(r *http.Request) (string, error) {
	scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if credential = strings.TrimSpace(credential); !strings.EqualFold(scheme, "Bearer") || credential == "" {
		return "", refuse(http.StatusUnauthorized, "expected the header Authorization: Bearer")
	}
	return credential, nil
}

func (a *api) authenticate(r *http.Request) (db.Installation, error) {
	secret, err := bearer(r)
	if err != nil {
		return db.Installation{}, err
	}
	i, err := a.Store.BySecret(r.Context(), secret)
	if errors.Is(err, db.ErrNotFound) {
		return i, refuse(http.StatusUnauthorized, "no installation has this secret")
	}
	return i, err
}

func (a *api) nameOf(i db.Installation) string { return i.ID + "." + a.Zone }

type installationReply struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

func (a *api) enrol(w http.ResponseWriter, r *http.Request) error {
	code, err := bearer(r)
	if err != nil {
		return err
	}
	var body struct{ Secret string }
	if err := readJSON(r, &body); err != nil {
		return err
	}
	if !is256Bits(body.Secret) {
		return refuse(http.StatusBadRequest, `expected "secret" to be 43 base64url characters`)
	}
	i, err := a.Store.Enrol(r.Context(), db.Enrolment{Code: code, Secret: body.Secret})
	if err != nil {
		return err
	}
	a.Logger.Info("enrolled", "installation", i.ID, "code", i.Code)
	writeJSON(w, http.StatusCreated, &installationReply{i.ID, a.nameOf(i)})
	return nil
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

func (a *api) publish(w http.ResponseWriter, r *http.Request) error {
	i, err := a.authenticate(r)
	if err != nil {
		return err
	}
	var body struct{ Records []db.Token }
	if err := readJSON(r, &body); err != nil {
		return err
	}
	if len(body.Records) == 0 || len(body.Records) > maxRecords {
		return refuse(http.StatusBadRequest, fmt.Sprintf(`expected 1 to %d "records", got %d`, maxRecords, len(body.Records)))
	}
	for n, record := range body.Records {
		if body.Records[n], err = a.token(i, record.Name, record.Value); err != nil {
			return err
		}
	}
	expires := time.Now().Add(a.TokenLifetime)
	if err := a.Store.AddTokens(r.Context(), i.ID, body.Records, expires); err != nil {
		return err
	}
	a.Logger.Info("stored tokens", "installation", i.ID, "tokens", len(body.Records))
	if err := a.awaitNameServers(r.Context()); err != nil {
		return err
	}
	writeJSON(w, http.StatusOK, &struct {
		Expires time.Time `json:"expires"`
	}{expires.UTC().Truncate(time.Second)})
	return nil
}

// awaitNameServers is the long poll. It holds no database connection.
func (a *api) awaitNameServers(ctx context.Context) error {
	err := a.Syncer.Sync(ctx)
	if err == nil {
		return nil
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		a.Logger.Warn("a change did not reach the name servers in time", "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "stored, but the name servers have not confirmed it; send the request again").retryIn(2 * time.Second)
}

// syncBriefly gives the name servers a moment to catch up, for callers that do not depend on it.
func (a *api) syncBriefly(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, briefWait)
	defer cancel()
	return a.Syncer.Sync(ctx)
}

func (a *api) deleteToken(w http.ResponseWriter, r *http.Request) error {
	i, err := a.authenticate(r)
	if err != nil {
		return err
	}
	if value := r.PathValue("value"); is256Bits(value) {
		if err := a.Store.DeleteToken(r.Context(), i.ID, value); err != nil {
			return err
		}
		a.Logger.Info("deleted a token", "installation", i.ID)
		_ = a.syncBriefly(r.Context())
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a *api) health(w http.ResponseWriter, r *http.Request) error {
	if a.syncBriefly(r.Context()) != nil {
		return refuse(http.StatusServiceUnavailable, "tokens would not reach the name servers").retryIn(briefWait)
	}
	writeJSON(w, http.StatusOK, &struct {
		Status string `json:"status"`
	}{"ok"})
	return nil
}
