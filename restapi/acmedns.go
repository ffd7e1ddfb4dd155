package restapi

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"net/http"
	"strings"

	"github.com/google/uuid"

	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/db"
)

const maxAllowFrom = 64

func badRequest(code string) *problem { return refuse(http.StatusBadRequest, code).withCode(code) }

func (a *api) register(r request) (reply, error) {
	code := r.PathValue("code")
	if code == "" && !a.OpenRegistration {
		return reply{}, errNoRoute().because("registration needs an enrolment code in the URL, or open_registration", "")
	}
	var body struct{ AllowFrom []string }
	// Without an allow list, clients send nothing, {} or, as lego does, null.
	data, err := readBody(r)
	if err != nil || len(data) > 0 && json.Unmarshal(data, &body) != nil {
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
	networks = append(networks[:0], strings.Fields(i.AllowFrom)...) // a reclaimed account may have kept its own
	return jsonReply(http.StatusCreated, struct {
		Username   string   `json:"username"`
		Password   string   `json:"password"`
		FullDomain string   `json:"fulldomain"`
		Subdomain  string   `json:"subdomain"`
		AllowFrom  []string `json:"allowfrom"`
	}{i.Username, password, a.nameOf(i), i.ID, networks}), nil
}

// canonicalUsername accepts every spelling of a UUID, as acme-dns does: in braces, say, or without hyphens.
func canonicalUsername(username string) string {
	if id, err := uuid.Parse(username); err == nil {
		return id.String()
	}
	return username
}

// update ignores a code in the path: clients keep the URL that they registered with long after it is used up.
func (a *api) update(r request) (reply, error) {
	i, err := a.byLogin(r, canonicalUsername(r.Header.Get("X-Api-User")), r.Header.Get("X-Api-Key"))
	if err != nil {
		return reply{}, err
	}
	var body struct{ Subdomain, TXT string }
	data, err := readBody(r)
	if err == nil {
		err = json.NewDecoder(bytes.NewReader(data)).Decode(&body) // acme-dns ignores what follows the object
	}
	switch {
	case err != nil:
		return reply{}, unauthorized("acme-dns answers bad JSON so").because("the body is not a JSON object", i.ID)
	case body.Subdomain != "" && !acmedns.IsSubdomain(body.Subdomain):
		return reply{}, badRequest("bad_subdomain")
	case !strings.EqualFold(body.Subdomain, i.ID):
		return reply{}, unauthorized("the subdomain is somebody else's").because("the subdomain is not this account's", i.ID)
	case !is256Bits(body.TXT):
		return reply{}, badRequest("bad_txt")
	}
	token := db.Token{Name: a.nameOf(i), Value: body.TXT}
	if err := a.spend(r, i, []db.Token{token}, db.Purpose{OneAtATime: true}); err != nil {
		return reply{}, err
	}
	receipt, err := a.Store.PublishRolling(r.Context(), i.ID, token, a.TokenLifetime)
	if err != nil {
		return reply{}, err
	}
	a.Store.Fleet().NotePublish(i.ID)
	return jsonReply(http.StatusOK, map[string]string{"txt": body.TXT}), a.awaitNameServers(r, i, []db.Token{token}, receipt.Position)
}
