package authority

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/staple/internal/ocsphttp"
)

// Handler serves several CAs, such as a root and its intermediate. An OCSP request goes to the authority
// whose issuer it names. Each CRL is at /crl/NAME and /crl/NAME.pem, and the first authority's also at /crl
// and /crl.pem. Like an Authority, the handler must be at the root of a server.
func Handler(first *Authority, others ...*Authority) http.Handler {
	return append(group{first}, others...)
}

type group []*Authority

func (g group) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, asPEM := strings.CutSuffix(r.URL.Path, ".pem")
	name, named := strings.CutPrefix(path, "/crl/")
	switch {
	case r.Method == http.MethodPost:
		g.serveOCSP(w, r)
	case path == "/crl":
		g[0].serveCRL(w, r, asPEM)
	case named:
		g.serveNamedCRL(w, r, name, asPEM)
	default:
		g.serveOCSP(w, r)
	}
}

func (g group) serveNamedCRL(w http.ResponseWriter, r *http.Request, name string, asPEM bool) {
	i := slices.IndexFunc(g, func(a *Authority) bool { return a.o.Name == name })
	if i < 0 {
		http.Error(w, "no CA has this name", http.StatusNotFound)
		return
	}
	g[i].serveCRL(w, r, asPEM)
}

func (g group) serveOCSP(w http.ResponseWriter, r *http.Request) {
	req, ok := ocsphttp.Read(w, r)
	if !ok {
		return
	}
	i := slices.IndexFunc(g, func(a *Authority) bool { return a.isIssuerOf(req.ID) })
	if i < 0 {
		ocsphttp.Refuse(w, ocsp.Unauthorized)
		return
	}
	if len(req.ID.Serial) > maxSerial {
		ocsphttp.Refuse(w, ocsp.Malformed)
		return
	}
	if err := g[i].respond(w, r, req); err != nil {
		g[i].complain(err)
		ocsphttp.Refuse(w, ocsp.InternalError)
	}
}
