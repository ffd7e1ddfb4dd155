package restapi

import (
	"crypto/rand"
	"encoding/base64"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/db"
)

const maxAllowFrom = 64

func badRequest(code string) *problem { return refuse(http.StatusBadRequest, code).withCode(code) }

func (a *api) register(r request) (reply, error) {
	code := r.PathValue("code")
	if code == "" && !a.OpenRegistration {
		return reply{}, errNoRoute()
	}
	var body struct{ AllowFrom []string }
	if readJSON(r, &body) != nil {
		return reply{}, badRequest("malformed_json_payload")
	}
	networks := []string{}
	for _, cidr := range body.AllowFrom {
		network, ok := acmedns.Network(cidr)
		if networks = append(networks, network); !ok || len(networks) > maxAllowFrom {
			return reply{}, badRequest("invalid_allowfrom_cidr")
		}
	}
	random := make([]byte, base64.RawURLEncoding.DecodedLen(passwordLength))
	rand.Read(random)
	password := base64.RawURLEncoding.EncodeToString(random)
	i, err := a.Store.Enrol(r.Context(), db.Enrolment{
		Code: code, WithoutCode: code == "", Secret: password,
		ID: uuid.NewString(), Username: uuid.NewString(), AllowFrom: strings.Join(networks, " "),
	})
	if err != nil {
		return reply{}, err
	}
	a.audit(r, "registered", i, slog.String("code", i.Code))
	return jsonReply(http.StatusCreated, struct {
		Username   string   `json:"username"`
		Password   string   `json:"password"`
		FullDomain string   `json:"fulldomain"`
		Subdomain  string   `json:"subdomain"`
		AllowFrom  []string `json:"allowfrom"`
	}{i.Username, password, a.nameOf(i), i.ID, networks}), nil
}

// update ignores a code in the path: clients keep the URL that they registered with long after it is used up.
func (a *api) update(r request) (reply, error) {
	i, err := a.byLogin(r, r.Header.Get("X-Api-User"), r.Header.Get("X-Api-Key"))
	if err != nil {
		return reply{}, err
	}
	var body struct{ Subdomain, TXT string }
	switch {
	case readJSON(r, &body) != nil:
		return reply{}, unauthorized("acme-dns answers bad JSON so")
	case body.Subdomain != "" && !acmedns.IsSubdomain(body.Subdomain):
		return reply{}, badRequest("bad_subdomain")
	case !strings.EqualFold(body.Subdomain, i.ID):
		return reply{}, unauthorized("the subdomain is somebody else's")
	case !is256Bits(body.TXT):
		return reply{}, badRequest("bad_txt")
	}
	token := db.Token{Name: a.nameOf(i), Value: body.TXT}
	if err := a.Store.RollToken(r.Context(), i.ID, token, time.Now().Add(a.TokenLifetime)); err != nil {
		return reply{}, err
	}
	return jsonReply(http.StatusOK, map[string]string{"txt": body.TXT}), a.awaitNameServers(r, i, []db.Token{token})
}
