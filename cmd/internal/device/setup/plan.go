package setup

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// Plan is a configuration that does all that the flags ask for.
type Plan struct {
	File   *draft.File
	Config *device.Config

	AddedCertificate string   // its name, if one was added
	AddedService     bool     // [token_service] was added
	Notes            []string // what the user must still do
}

// ErrIncomplete means that the flags leave out something that Ask can ask for.
var ErrIncomplete = errors.New("the flags are not enough")

// incomplete is a usage error that is also ErrIncomplete.
type incomplete struct{ error }

func (e incomplete) Unwrap() []error { return []error{e.error, ErrIncomplete} }

func lacks(what string) error {
	return incomplete{config.Errorf("expected %s, or a terminal to ask on; see: certloop init --help", what)}
}

// Plan adds to a copy of the file what it lacks. It never changes a line that is there:
// where a flag disagrees with one, the error says what to edit. It writes nothing.
func (f *Flags) Plan(file draft.File) (*Plan, error) {
	have, err := file.Outline()
	if err != nil {
		return nil, err
	}
	directory, err := f.directory(have)
	if err != nil {
		return nil, err
	}
	existing := f.findCertificate(have)
	if err := f.compare(&file, have, directory, existing); err != nil {
		return nil, err
	}
	p := &Plan{File: &file}
	var sections []draft.Section
	if directory != "" && have.IndexOfCA(directory) < 0 {
		if p.Notes, err = f.checkNewCA(directory); err != nil {
			return nil, err
		}
		sections = append(sections, f.caSection(directory, len(have.CAs) > 0))
	}
	if f.Service != "" && !have.HasService {
		p.AddedService = true
		sections = append(sections, f.serviceSection())
	}
	asksForCertificate := file.IsNew || f.describesCertificate() || f.CA != "" || f.describesAccount()
	if existing < 0 && asksForCertificate {
		if err := f.checkNewCertificate(have); err != nil {
			return nil, err
		}
		p.AddedCertificate = cmp.Or(f.Name, DefaultName)
		p.Notes = append(p.Notes, f.webrootNotes()...)
		if len(have.CAs) == 0 || slices.Equal(have.DefaultCAs(), []string{directory}) {
			directory = "" // it need not name the only CA
		}
		sections = append(sections, f.certificateSections(directory)...)
	}
	file.Add(sections...)
	if p.Config, err = file.Config(); err != nil {
		if missing := f.missingDNSFlags(); f.DNS != "" && len(missing) > 0 && strings.Contains(err.Error(), ": missing; ") {
			return nil, config.Errorf("--dns %s also needs:\n  %s\nNothing was written.", f.DNS, strings.Join(missing, "\n  "))
		}
		return nil, config.Errorf("%s\nNothing was written. The flags stand for these lines in %s:\n%s",
			draft.WithoutLines(err, file.Path), file.Path, strings.TrimRight(draft.Join(sections), "\n"))
	}
	if f.Code != "" && p.Config.Agent.TokenService.URL == "" {
		return nil, config.Errorf("an enrolment code is for a token service: expected --token-service too")
	}
	return p, nil
}

// directory resolves --ca. It is empty without that flag.
func (f *Flags) directory(have draft.Outline) (string, error) {
	if n := have.IndexOfCA(f.CA); n >= 0 {
		return have.CAs[n].Directory, nil
	}
	if directory, ok := device.KnownCA(f.CA); ok {
		return directory, nil
	}
	if f.CA != "" && !strings.Contains(f.CA, "/") {
		return "", config.Errorf("--ca: %q: expected an https:// URL, or one of %s", f.CA, strings.Join(device.KnownCANames(), ", "))
	}
	return f.CA, nil
}

// findCertificate returns the index of the certificate that the flags are about, or -1 if they are about a new one.
func (f *Flags) findCertificate(have draft.Outline) int {
	named := slices.IndexFunc(have.Certificates, func(c draft.Certificate) bool {
		return strings.EqualFold(c.Name, cmp.Or(f.Name, DefaultName))
	})
	if f.Name != "" {
		return named
	}
	byDomains := slices.IndexFunc(have.Certificates, func(c draft.Certificate) bool { return sameSet(c.Domains, f.Domains) })
	switch {
	case named >= 0 && (byDomains < 0 || sameSet(have.Certificates[named].Domains, f.Domains)):
		return named
	case len(f.Domains) == 0 && len(have.Certificates) > 0:
		return 0
	}
	return byDomains
}

func (f *Flags) checkNewCA(directory string) (notes []string, err error) {
	public, _ := device.PublicCAAt(directory)
	if public.EABAdvice != "" && f.EABKeyID == "" {
		if f.CA != directory {
			return nil, incomplete{config.Errorf("%s needs external account binding: expected --eab-key-id and --eab-key-file\n  %s", public.Name, public.EABAdvice)}
		}
		notes = append(notes, "This CA needs eab_key_id and eab_key_file in its [[ca]]: "+public.EABAdvice+".")
	}
	if !f.AcceptTerms {
		notes = append(notes, "If the CA has terms of service, read them and set accept_terms = true; certloop doctor shows their URL.")
	}
	return notes, nil
}

func (f *Flags) checkNewCertificate(have draft.Outline) error {
	hasOwnMethod := len(f.methods()) > 0
	switch {
	case f.CA == "" && len(have.DefaultCAs()) == 0:
		return lacks("--ca")
	case !hasOwnMethod && f.Service == "" && !have.HasService:
		return lacks("a way to prove the domains: --token-service, --webroot, --http-listen, --tls-alpn-listen or --dns")
	case hasOwnMethod && len(f.Domains) == 0:
		return lacks("--domain")
	}
	return nil
}

// webrootNotes names the webroots that are missing. That is no error, since an image may be configured before it has its site.
func (f *Flags) webrootNotes() (notes []string) {
	for _, root := range f.Webroots {
		if _, err := os.Stat(root); errors.Is(err, fs.ErrNotExist) {
			notes = append(notes, "The webroot "+root+" does not exist. No certificate can be had until it does.")
		}
	}
	return notes
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Compact(slices.Sorted(slices.Values(a))), slices.Compact(slices.Sorted(slices.Values(b))))
}
