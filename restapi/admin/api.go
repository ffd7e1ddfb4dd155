package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/model"
)

// route answers a call, or returns an error without having written anything.
type route struct {
	pattern string
	handle  func(call) error
}

func (h *handler) apiRoutes() []route {
	return []route{
		{"GET /v1/summary", h.getSummary},

		{"GET /v1/installations", h.listInstallations},
		{"GET /v1/installations/{id}", h.getInstallation},
		{"PATCH /v1/installations/{id}", h.editInstallation},
		{"DELETE /v1/installations/{id}", changeInAPI(h.Fleet.Delete)},
		{"POST /v1/installations/{id}/disable", changeInAPI(h.Fleet.Disable)},
		{"POST /v1/installations/{id}/enable", changeInAPI(h.Fleet.Enable)},
		{"POST /v1/installations/{id}/reclaim", h.reclaimInstallation},

		{"GET /v1/codes", h.listCodes},
		{"POST /v1/codes", h.createCode},
		{"POST /v1/code-batches", h.createCodeBatch},
		{"DELETE /v1/codes/{id}", changeInAPI(h.Fleet.CancelCode)},
	}
}

func (h *handler) addAPI(mux *http.ServeMux) {
	methods := map[string][]string{}
	for _, rt := range h.apiRoutes() {
		mux.Handle(rt.pattern, h.serveAPI(rt.handle))
		method, path, _ := strings.Cut(rt.pattern, " ")
		methods[path] = append(methods[path], method)
	}
	for path, allowed := range methods {
		mux.Handle(path, h.serveAPI(func(c call) error {
			c.w.Header().Set("Allow", strings.Join(allowed, ", "))
			return refuse(http.StatusMethodNotAllowed, "this route takes "+strings.Join(allowed, " or "))
		}))
	}
	mux.Handle("/v1/", h.serveAPI(func(call) error { return refuse(http.StatusNotFound, "there is no such route") }))
}

func (h *handler) serveAPI(handle func(call) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := h.withBearer(call{Request: r, w: w}, handle)
		if err == nil {
			return
		}
		p := h.problemFor(r, err)
		switch p.Status {
		case http.StatusUnauthorized:
			w.Header().Set("WWW-Authenticate", `Bearer realm="certloop admin"`)
		case http.StatusServiceUnavailable:
			w.Header().Set("Retry-After", "2")
		}
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(p.Status)
		_ = json.NewEncoder(w).Encode(p) // the client has gone
	})
}

// withBearer takes no cookie, so another site cannot make a browser call the API.
func (h *handler) withBearer(c call, handle func(call) error) (err error) {
	scheme, secret, _ := strings.Cut(c.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return refuse(http.StatusUnauthorized, "expected the header Authorization: Bearer, with a token from certloop-server admin-token create")
	}
	if c.token, err = h.byToken(c.Request, strings.TrimSpace(secret)); err != nil {
		return err
	}
	if err := c.checkAccess(); err != nil {
		return err
	}
	return handle(c)
}

func writeJSON[T any](c call, status int, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	c.write(status, "application/json", append(encoded, '\n'))
	return nil
}

func (c call) write(status int, contentType string, body []byte) {
	c.w.Header().Set("Content-Type", contentType)
	c.w.WriteHeader(status)
	_, _ = c.w.Write(body) // the client has gone
}

func (h *handler) getSummary(c call) error {
	s, err := h.summarize(c.Context())
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, s)
}

func (h *handler) listInstallations(c call) error {
	filter, err := readFilter(queryOf(c.Request))
	if err != nil {
		return err
	}
	page, err := h.Fleet.List(c.Context(), filter)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, page)
}

func (h *handler) getInstallation(c call) error {
	device, err := h.Fleet.Show(c.Context(), c.PathValue("id"))
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, device)
}

func (h *handler) editInstallation(c call) error {
	var body struct {
		Labels      map[string]*string `json:"labels"` // null removes one
		ClearLabels bool               `json:"clear_labels"`
		AllowFrom   *[]string          `json:"allow_from"`
	}
	if err := readJSON(c.Request, &body); err != nil {
		return err
	}
	if body.Labels == nil && !body.ClearLabels && body.AllowFrom == nil {
		return invalid("the body", "labels, clear_labels or allow_from")
	}
	edit := model.Edit{SetLabels: model.Labels{}, ClearLabels: body.ClearLabels, AllowFrom: body.AllowFrom}
	for key, value := range body.Labels {
		if value == nil {
			edit.RemoveLabels = append(edit.RemoveLabels, key)
		} else {
			edit.SetLabels[key] = *value
		}
	}
	if err := h.Fleet.Edit(c.Context(), c.actor(), c.PathValue("id"), edit); err != nil {
		return err
	}
	return h.getInstallation(c)
}

// change is a method of fleet.Fleet that needs nothing but an id.
type change func(ctx context.Context, actor, id string) error

func changeInAPI(do change) func(call) error {
	return func(c call) error {
		if err := do(c.Context(), c.actor(), c.PathValue("id")); err != nil {
			return err
		}
		c.w.WriteHeader(http.StatusNoContent)
		return nil
	}
}

// codeLife is the field of a body that says how long a code can be used.
type codeLife struct {
	Seconds *int64 `json:"life_seconds"`
}

// duration is 0 if the field is absent.
func (l codeLife) duration() (time.Duration, error) {
	const most = int64(maxCodeLife / time.Second)
	switch {
	case l.Seconds == nil:
		return 0, nil
	case *l.Seconds < 1 || *l.Seconds > most:
		return 0, invalid("life_seconds", fmt.Sprintf("a number from 1 to %d", most))
	}
	return time.Duration(*l.Seconds) * time.Second, nil
}

func (h *handler) reclaimInstallation(c call) error {
	var body codeLife
	if err := readJSON(c.Request, &body); err != nil {
		return err
	}
	life, err := body.duration()
	if err != nil {
		return err
	}
	code, err := h.Fleet.Reclaim(c.Context(), c.actor(), c.PathValue("id"), life)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusCreated, code)
}

func (h *handler) listCodes(c call) error {
	query := queryOf(c.Request)
	after, limit := query.text("after"), query.number("limit", maxPage)
	if err := query.done(); err != nil {
		return err
	}
	page, err := h.Fleet.Codes(c.Context(), after, int(limit))
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, page)
}

func (h *handler) createCode(c call) error {
	body := struct {
		codeLife
		Name   string       `json:"name"`
		Labels model.Labels `json:"labels"`
		Uses   int64        `json:"uses"`
		Reuse  bool         `json:"reuse"`
	}{Uses: 1}
	if err := readJSON(c.Request, &body); err != nil {
		return err
	}
	if body.Uses < 1 {
		return invalid("uses", "1 or more")
	}
	life, err := body.duration()
	if err != nil {
		return err
	}
	request := model.CodeRequest{Name: body.Name, Labels: body.Labels, Uses: body.Uses, Life: life, Reuse: body.Reuse}
	code, err := h.Fleet.NewCode(c.Context(), c.actor(), request)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusCreated, code)
}

func (h *handler) createCodeBatch(c call) (err error) {
	query := queryOf(c.Request)
	each := model.CodeRequest{Life: query.life("life_seconds", time.Second), Reuse: query.flag("reuse")}
	labels := query.list("label")
	if err := query.done(); err != nil {
		return err
	}
	if each.Labels, err = fleet.ParseLabels(labels); err != nil {
		return err
	}
	names, err := readBody(c.Body, fleet.MaxCSV)
	if err != nil {
		return err
	}
	return h.answerWithCodes(c, names, each)
}

// answerWithCodes makes a code for each row of a CSV of names, and sends them as a file.
func (h *handler) answerWithCodes(c call, names []byte, each model.CodeRequest) error {
	codes, err := h.Fleet.CodesFromCSV(c.Context(), c.actor(), names, each)
	if err != nil {
		return err
	}
	var file bytes.Buffer
	if err := h.Fleet.WriteCSV(&file, codes); err != nil {
		return err
	}
	c.w.Header().Set("Content-Disposition", `attachment; filename="codes.csv"`)
	c.write(http.StatusCreated, "text/csv; charset=utf-8", file.Bytes())
	return nil
}
