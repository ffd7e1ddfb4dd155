package state

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
)

const earlierGenerations = 3

// Generation is one issued certificate with its key.
type Generation struct {
	Dir     string
	Key     crypto.Signer
	Chain   []*x509.Certificate // the leaf, then at least its issuer
	Origin  Origin
	Revoked bool
}

// Origin says how a generation was ordered.
type Origin struct {
	Directory  string    `json:"directory"`
	Order      string    `json:"order"`
	Profile    string    `json:"profile,omitempty"`
	Ordered    time.Time `json:"ordered"`
	MustStaple bool      `json:"must_staple,omitempty"`   // as asked for
	Revoked    string    `json:"after_revoked,omitempty"` // the serial of its predecessor, if that was revoked
	Early      int       `json:"early,omitempty"`         // how many predecessors in a row the CA had replaced while still young
	Stuck      time.Time `json:"stuck_since,omitzero"`    // if predecessors expire when it does: when the first of them began
	Names      string    `json:"names,omitempty"`         // as asked for, with spaces between them, if the CA has added others
	CommonName string    `json:"common_name,omitempty"`   // as asked for
	KeptKey    bool      `json:"kept_key,omitempty"`      // it has its predecessor's key, since DANE was not ready for the next
}

func (o *Origin) complete() bool { return o.Directory != "" && o.Order != "" }

// Leaf is the certificate itself.
func (g *Generation) Leaf() *x509.Certificate { return g.Chain[0] }

// Expires is when clients stop accepting it: when it or its issuer expires.
func (g *Generation) Expires() time.Time {
	return wait.Earlier(g.Chain[0].NotAfter, g.Chain[1].NotAfter)
}

// Span is the length of its validity, which includes that of predecessors with the same end.
func (g *Generation) Span() time.Duration {
	return g.Leaf().NotAfter.Sub(cmp.Or(g.Origin.Stuck, g.Leaf().NotBefore))
}

// StapleFile is where the generation's OCSP response belongs.
func (g *Generation) StapleFile() string { return filepath.Join(g.Dir, "ocsp.der") }

// LivePath is the symbolic link through which servers read the certificate.
func (c *Certificate) LivePath() string { return c.dir.path("live", c.name) }

// Live returns the generation in use, or nil if there is none.
func (c *Certificate) Live() (*Generation, error) {
	hint := fmt.Sprintf("%s, or get a new certificate with: certloop renew %s", restoreHint, c.name)
	if info, err := os.Lstat(c.LivePath()); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err == nil && info.Mode()&fs.ModeSymlink == 0 {
		return nil, &DamagedError{c.LivePath(), "it is not a symbolic link", "move it away; copy state directories with cp -a, which keeps links"}
	}
	// A reader without the lock may be so slow that the generation is pruned under it.
	for last := ""; ; {
		target, err := os.Readlink(c.LivePath())
		if err != nil {
			return nil, err
		}
		if !filepath.IsAbs(target) {
			target = c.dir.path("live", target)
		}
		if g, err := readGeneration(target, hint); err == nil || target == last {
			return g, err
		}
		last = target
	}
}

func readGeneration(dir, hint string) (*Generation, error) {
	g := &Generation{Dir: dir}
	damaged := func(name, cause string) error { return &DamagedError{filepath.Join(dir, name), cause, hint} }
	files := map[string][]byte{}
	for _, name := range []string{"privkey.pem", "cert.pem", "chain.pem", "fullchain.pem"} {
		data, err := read(filepath.Join(dir, name), hint)
		if err != nil {
			return nil, err
		}
		if data == nil {
			return nil, damaged(name, "it is missing")
		}
		files[name] = data
	}
	for _, name := range []string{"cert.pem", "chain.pem"} {
		certs, err := pki.ParseCertificates(files[name])
		if err != nil {
			return nil, damaged(name, err.Error())
		}
		g.Chain = append(g.Chain, certs...)
	}
	if !bytes.Equal(files["fullchain.pem"], pki.EncodeCertificates(g.Chain...)) {
		return nil, damaged("fullchain.pem", "it is not cert.pem followed by chain.pem")
	}
	var err error
	if g.Key, err = pki.ReadKey(files["privkey.pem"]); err != nil {
		return nil, damaged("privkey.pem", err.Error())
	}
	if !pki.SameKey(g.Key.Public(), g.Leaf().PublicKey) {
		return nil, damaged("privkey.pem", "it is not the key of cert.pem")
	}
	if found, err := readJSON(filepath.Join(dir, "origin.json"), &g.Origin, hint); err != nil {
		return nil, err
	} else if !found {
		return nil, damaged("origin.json", "it is missing")
	}
	if _, err = os.Lstat(filepath.Join(dir, "revoked")); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	g.Revoked = err == nil
	return g, nil
}

// Stage writes a new generation that is not live yet.
func (c *Certificate) Stage(key crypto.Signer, chain []*x509.Certificate, origin Origin) (*Generation, error) {
	if len(chain) < 2 || !pki.SameKey(key.Public(), chain[0].PublicKey) {
		return nil, errors.New("a generation needs a certificate, its issuer and its key")
	}
	keyPEM, err := pki.EncodeKey(key)
	if err != nil {
		return nil, err
	}
	originJSON, err := encodeJSON(&origin)
	if err != nil {
		return nil, err
	}
	numbers, err := c.generations()
	if err != nil {
		return nil, err
	}
	dir := c.generationDir(slices.Max(append(numbers, 0)) + 1)
	err = c.dir.change(func() error {
		if err := durable.MkdirAll(filepath.Dir(dir), publicDir); err != nil {
			return err
		}
		return durable.WriteDir(dir, publicDir, []durable.File{
			{Name: "privkey.pem", Data: keyPEM, Mode: privateFile},
			{Name: "cert.pem", Data: pki.EncodeCertificates(chain[0]), Mode: publicFile},
			{Name: "chain.pem", Data: pki.EncodeCertificates(chain[1:]...), Mode: publicFile},
			{Name: "fullchain.pem", Data: pki.EncodeCertificates(chain...), Mode: publicFile},
			{Name: "origin.json", Data: originJSON, Mode: privateFile},
		})
	})
	if err != nil {
		return nil, err
	}
	return &Generation{Dir: dir, Key: key, Chain: chain, Origin: origin}, nil
}

// Discard deletes a staged generation, unless it went live.
func (c *Certificate) Discard(g *Generation) error {
	if live, err := os.Stat(c.LivePath()); err == nil {
		if staged, err := os.Stat(g.Dir); err != nil || os.SameFile(live, staged) {
			return err
		}
	}
	return c.dir.change(func() error { return os.RemoveAll(g.Dir) })
}

// Switch makes a staged generation live in one step, and deletes all but the latest earlier ones.
func (c *Certificate) Switch(g *Generation) error {
	// A relative link keeps working when the directory is moved or mounted elsewhere.
	target, err := filepath.Rel(c.dir.path("live"), g.Dir)
	if err != nil {
		return err
	}
	if err := c.dir.change(func() error { return durable.Symlink(target, c.LivePath()) }); err != nil {
		return err
	}
	// The switch stands even if tidying fails; the next one tidies again.
	numbers, _ := c.generations()
	for _, n := range numbers[:max(0, len(numbers)-1-earlierGenerations)] {
		if dir := c.generationDir(n); dir != g.Dir {
			_ = os.RemoveAll(dir)
		}
	}
	return nil
}

// MarkRevoked records that g is revoked, in an empty file that fits on a full disk, and withdraws its staple.
// After a key compromise it also drops the next key, which may have been lost with the other.
func (c *Certificate) MarkRevoked(g *Generation, compromised bool) error {
	err := c.dir.remove(g.StapleFile())
	if compromised {
		if err := c.DropNextKey(); err != nil {
			return err
		}
	}
	return errors.Join(err, c.dir.write(filepath.Join(g.Dir, "revoked"), nil, publicFile))
}

func (c *Certificate) generationDir(n int) string {
	return c.path("generations", fmt.Sprintf("%06d", n))
}

// generations lists the numbers in use, lowest first.
func (c *Certificate) generations() ([]int, error) {
	entries, err := os.ReadDir(c.path("generations"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var numbers []int
	for _, e := range entries {
		if n, err := strconv.Atoi(e.Name()); err == nil && n > 0 {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, nil
}
