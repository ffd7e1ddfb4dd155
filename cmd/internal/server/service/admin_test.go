package service

import (
	"fmt"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

func TestAdminNeedsTLSOffLoopback(t *testing.T) {
	const files = "tls_certificate = \"ca.pem\"\ntls_key = \"a.key\"\n"
	admin := func(listen string) string { return fmt.Sprintf("[admin]\nlisten = %q\n", listen) }

	c, _, err := load(t, top+api+dns, plain)
	h.Check(t, err)
	h.Equal(t, "off by default", c.Server.Admin, nil)
	for _, listen := range []string{"127.0.0.1:8081", "[::1]:8081", "localhost:8081"} {
		c, _, err := load(t, top+api+files+dns+admin(listen), plain)
		h.Check(t, err)
		h.Equal(t, "the API's certificate at "+listen, c.Server.Admin.UseAPICertificate, false)
	}
	for _, listen := range []string{":8081", "0.0.0.0:8081", "[::]:8081", "192.0.2.1:8081", "localhost.example:8081"} {
		_, _, err := load(t, top+api+dns+admin(listen), plain)
		h.Fails(t, err, "admin.listen", "needs TLS")
		for content, want := range map[string]bool{api + files + dns + admin(listen): true, api + files + dns + admin(listen) + files: false} {
			c, _, err := load(t, top+content, plain)
			h.Check(t, err)
			h.Equal(t, "the API's certificate with "+content, c.Server.Admin.UseAPICertificate, want)
		}
	}
	_, _, err = load(t, top+admin("127.0.0.1:8081"), plain)
	h.Fails(t, err, "an [api] beside it")
	_, _, err = load(t, top+api+dns+admin("127.0.0.1:8081")+"tls_key = \"a.key\"\n", plain)
	h.Fails(t, err, "together")
}
