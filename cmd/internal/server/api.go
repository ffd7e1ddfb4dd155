package server

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi"
)

func (s *Server) startAPI(ctx context.Context) (err error) {
	o := s.options.API
	if o == nil {
		return nil
	}
	api := o.Options
	s.syncer, api.WrongDatabase = s.sender, s.sender.Refused
	if o.Kvpsend != "" {
		client := kvpsend.NewClient(o.Kvpsend)
		s.syncer, api.WrongDatabase = client, s.wrongDatabase.Load
		s.spawn(client.Run)
		s.spawn(s.watchForWrongDatabase)
	}
	api.Zone, api.Store, api.Syncer, api.Logger = s.options.Zone, s.store, s.syncer, s.log
	api.TokenLifetime = cmp.Or(api.TokenLifetime, restapi.DefaultTokenLifetime)
	s.spawn(func(ctx context.Context) { s.sweep(ctx, api.TokenLifetime) })
	requests := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "certloop_api_request_seconds", Help: "API requests, by route and status.",
		Buckets: []float64{0.005, 0.02, 0.1, 0.5, 2, 6, 25},
	}, []string{"route", "status"})
	s.metrics.MustRegister(requests)
	api.Observe = func(route string, status int, took time.Duration) {
		requests.WithLabelValues(route, strconv.Itoa(status)).Observe(took.Seconds())
	}
	s.apiTLS = s.startTLS(api)
	s.APIAddr, err = s.serveHTTP(ctx, "api", o.Listen, o.ConnectionLimit, s.apiTLS, restapi.New(api))
	return err
}

// health is this process's view of the name servers, and of the CAs that it answers for.
type health struct {
	OK          bool              `json:"ok"`
	Leased      *bool             `json:"leased,omitempty"`
	API         string            `json:"api,omitempty"` // why it could not publish
	Nameservers map[string]string `json:"nameservers,omitempty"`
	Authority   map[string]string `json:"authority,omitempty"`
}

func describeHealth(ns kvpsend.Health) string {
	switch {
	case ns.Err != nil:
		return ns.Err.Error()
	case ns.Duplicated:
		return "two name servers are running with its key"
	}
	return "ok"
}

func (s *Server) startMetrics(ctx context.Context) error {
	if s.options.Metrics == "" {
		return nil
	}
	mux := s.metrics.Mux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		h := health{OK: true, Nameservers: map[string]string{}}
		if s.receiver != nil {
			_, freshness := s.receiver.Status()
			h.OK = freshness == kvpsend.Current
			h.Leased = new(h.OK)
		}
		if s.sender != nil {
			h.OK = h.OK && s.sender.Ready(r.Context()) == nil
			for _, ns := range s.sender.Health() {
				h.Nameservers[ns.Name] = describeHealth(ns)
			}
		}
		if s.syncer != nil {
			if err := s.checkAPI(r.Context()); err != nil {
				h.OK, h.API = false, err.Error()
			}
		}
		s.addAuthorityHealth(&h)
		if w.Header().Set("Content-Type", "application/json"); !h.OK {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_ = json.NewEncoder(w).Encode(h) // the client has gone
	})
	_, err := s.serveHTTP(ctx, "metrics", s.options.Metrics, conns.AddressLimit{Connections: web.DefaultAddressConnections}, nil, mux)
	return err
}
