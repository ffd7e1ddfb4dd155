// Package certbot takes over from certbot. It reads certbot's folder, changes nothing there, and drafts a configuration
// under which all that certbot did keeps happening. What it cannot carry over, it leaves for a person to decide.
package certbot

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// Folder is certbot's configuration folder, such as /etc/letsencrypt.
type Folder struct {
	Dir      string
	Lineages []Lineage
	Skipped  []error // why each of the others is of no use
	Schedule Schedule

	// root is the top of the file system that Dir is etc/letsencrypt in. It is empty if Dir is somewhere else.
	root string

	mentions []mention
}

// Lineage is one of certbot's certificates.
type Lineage struct {
	Name      string // in certloop, which allows fewer characters
	Directory string // of its CA
	Domains   []string

	certbotName string
	liveDir     string // where servers read it, according to its renewal file
	files       map[string]string
	leaf        *x509.Certificate

	key      crypto.Signer
	chain    []*x509.Certificate
	unusable error // why key and chain cannot be adopted

	account    *account // nil if certbot has lost it
	options    options
	webrootMap map[string]string // by domain
}

// The files of a lineage, as its renewal file calls them. Each has that name and .pem in the live folder.
const (
	keyFile       = "privkey"
	leafFile      = "cert"
	chainFile     = "chain"
	fullChainFile = "fullchain"
)

// Read reads the certificates in dir, and how certbot is started.
func Read(dir string) (*Folder, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	f := &Folder{Dir: dir}
	if root, ok := strings.CutSuffix(dir, "etc/letsencrypt"); ok && strings.HasSuffix(root, "/") {
		f.root = root
	}
	names, err := lineageNames(dir)
	if err != nil {
		return nil, err
	}
	global, err := f.readCLI()
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		l, err := f.readLineage(name, global)
		if err != nil {
			f.Skipped = append(f.Skipped, fmt.Errorf("skipped %q: %w", "renewal/"+name+".conf", err))
			continue
		}
		f.Lineages = append(f.Lineages, l)
	}
	f.Schedule = f.readSchedule()
	return f, nil
}

func lineageNames(dir string) (names []string, err error) {
	if _, err := os.ReadDir(dir); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(filepath.Join(dir, "renewal"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), ".conf"); ok && !strings.HasPrefix(entry.Name(), ".") {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return nil, fmt.Errorf("%s has no renewal/*.conf: expected certbot's folder, such as /etc/letsencrypt", dir)
	}
	return names, nil
}

func (f *Folder) readLineage(name string, global options) (l Lineage, err error) {
	sections, err := pki.Load(filepath.Join(f.Dir, "renewal", name+".conf"), parseINI)
	if err != nil {
		return l, err
	}
	l = Lineage{Name: f.freeName(name), certbotName: name, options: mergeOptions(sections, global), webrootMap: sections["webroot_map"]}
	l.locateFiles(f.Dir, sections[""])
	if l.Directory, err = directoryOf(sections["renewalparams"]["server"]); err != nil {
		return l, err
	}
	if err := l.readFiles(); err != nil {
		return l, err
	}
	l.account, err = findAccount(f.Dir, l.Directory, l.options["account"].value)
	return l, err
}

// freeName replaces the characters that certloop does not allow, and keeps apart names that differ only in case.
func (f *Folder) freeName(certbotName string) string {
	base := regexp.MustCompile(`^[.-]|[^A-Za-z0-9._-]`).ReplaceAllString(certbotName, "_")
	base = base[:min(len(base), 100)]
	name := base
	for n := 2; slices.ContainsFunc(f.Lineages, func(l Lineage) bool { return strings.EqualFold(l.Name, name) }); n++ {
		name = fmt.Sprintf("%.90s-%d", base, n)
	}
	return name
}

// locateFiles goes by the folder's layout, so that a copy of it works too. Only a path that does not fit
// that layout is taken as the renewal file has it.
func (l *Lineage) locateFiles(dir string, stored map[string]string) {
	l.files = map[string]string{}
	for _, kind := range []string{keyFile, leafFile, chainFile, fullChainFile} {
		usual := filepath.Join("live", l.certbotName, kind+".pem")
		l.files[kind] = filepath.Join(dir, usual)
		if path := stored[kind]; filepath.IsAbs(path) && !strings.HasSuffix(path, "/"+usual) {
			l.files[kind] = path
		}
	}
	l.liveDir = filepath.Dir(cmp.Or(stored[leafFile], l.files[leafFile]))
}

// directoryOf reads the server of a renewal file as certbot does: early releases stored none, or one that is gone.
func directoryOf(server string) (string, error) {
	if server == "" || server == "https://acme-v01.api.letsencrypt.org/directory" {
		directory, _ := device.KnownCA("letsencrypt")
		return directory, nil
	}
	directory, err := config.URL(false)(server)
	if err != nil {
		return "", fmt.Errorf("its server: %w", err)
	}
	return directory, nil
}

// readFiles fails only if the lineage's domains cannot be told. With those, a certificate can be ordered anew.
func (l *Lineage) readFiles() error {
	chain, chainErr := pki.Load(l.files[fullChainFile], pki.ReadCertificates)
	key, keyErr := pki.Load(l.files[keyFile], pki.ReadKey)
	l.unusable = cmp.Or(chainErr, keyErr)
	if errors.Is(chainErr, fs.ErrPermission) || errors.Is(keyErr, fs.ErrPermission) {
		return fmt.Errorf("%w\n  run the import as root", l.unusable)
	}
	if chainErr != nil {
		var err error
		if chain, err = pki.Load(l.files[leafFile], pki.ReadCertificates); err != nil {
			return err
		}
	}
	l.key, l.chain, l.leaf = key, chain, chain[0]
	if l.unusable == nil && (len(chain) < 2 || pki.CheckIssued(chain[0], chain[1]) != nil || !pki.SameKey(key.Public(), l.leaf.PublicKey)) {
		l.unusable = errors.New("its key, certificate and chain do not belong together")
	}
	names := slices.Clone(l.leaf.DNSNames)
	for _, address := range l.leaf.IPAddresses {
		names = append(names, address.String())
	}
	for _, name := range names {
		domain, err := device.Domain(name)
		if err != nil {
			return errors.New(text.Line(err.Error()))
		}
		l.Domains = append(l.Domains, domain)
	}
	if len(l.Domains) == 0 {
		return errors.New("its certificate names no domain")
	}
	return nil
}
