package server

import (
	"context"
	"crypto/tls"
	"errors"

	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi/admin"
)

func (s *Server) startAdmin(ctx context.Context) (err error) {
	o := s.options.Admin
	if o == nil {
		return nil
	}
	var secure *tls.Config
	switch {
	case o.UseAPICertificate:
		secure = s.apiTLS
	case o.CertificateFile != "":
		source := new(certificateSource)
		s.followKeyPair("the admin listener", o.CertificateFile, o.KeyFile, source)
		secure = source.config()
	}
	handler := admin.New(admin.Options{
		Zone: s.options.Zone, Store: s.store, Fleet: s.options.Fleet(s.store, s.log), NameServers: s.nameServerHealth, Logger: s.log,
	})
	s.AdminAddr, err = s.serveHTTP(ctx, "admin", o.Listen, conns.AddressLimit{Connections: web.DefaultAddressConnections}, secure, handler)
	return err
}

func (s *Server) nameServerHealth(ctx context.Context) (all []admin.NameServer) {
	links, err := s.senderHealth(ctx)
	if err != nil {
		return []admin.NameServer{{Name: "all, through kvpsend", Error: err.Error()}}
	}
	for _, h := range links {
		ns := admin.NameServer{Name: h.Name, OK: h.Err == nil && !h.Duplicated}
		if !ns.OK {
			ns.Error = describeHealth(h)
		}
		all = append(all, ns)
	}
	return all
}

// senderHealth asks the sender that the API publishes through.
func (s *Server) senderHealth(ctx context.Context) ([]kvpsend.Health, error) {
	socket := s.options.API.Kvpsend
	if socket == "" {
		return s.sender.Health(), nil
	}
	if s.wrongDatabase.Load() {
		return nil, errors.New("the name servers do not serve this API's database")
	}
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	return kvpsend.NewClient(socket).Health(ctx)
}
