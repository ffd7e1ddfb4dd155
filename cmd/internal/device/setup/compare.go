package setup

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// compare fails for each flag that the sections in the file disagree with.
// existing is the index of the certificate that the flags are about, or -1.
func (f *Flags) compare(file *draft.File, have draft.Outline, directory string, existing int) error {
	issuers := have.DefaultCAs()
	if existing >= 0 {
		issuers = have.Certificates[existing].CAs
	}
	account := directory
	if len(issuers) > 0 {
		account = cmp.Or(directory, issuers[0])
	}
	err := file.Inspect(func(t *config.Table) {
		if n := have.IndexOfCA(account); n >= 0 {
			compareSettings(draft.Tables(t, "ca")[n], f.accountSettings())
		}
		if service := draft.Table(t, "token_service"); service != nil {
			compareSettings(service, f.serviceSection().Settings)
		}
		if existing < 0 {
			return
		}
		cert, section := have.Certificates[existing], draft.Tables(t, "certificate")[existing]
		if directory != "" && !slices.Contains(cert.CAs, directory) {
			section.Fail("ca", "%q comes from %s; for another CA, edit that [[ca]], or add one and set %s here",
				cert.Name, strings.Join(cert.CAs, ", "), draft.List("ca", directory))
		}
		if len(f.Domains) > 0 && !sameSet(cert.Domains, f.Domains) {
			section.Fail("domains", "%q is for other domains; to change them, set %s", cert.Name, draft.List("domains", f.Domains...))
		}
		f.compareChallenge(section, cert.Name)
		f.comparePresets(section, cert.Name)
	})
	if err == nil {
		return nil
	}
	advice := "init changes no line that is there, and has written nothing: edit the file"
	if existing >= 0 {
		advice += ", or give another --name to add a certificate"
	}
	return config.Errorf("%s\n%s", err, advice)
}

func (f *Flags) compareChallenge(cert *config.Table, name string) {
	key, settings := f.challenge()
	if key == "" {
		f.compareService(cert, name)
		return
	}
	if table := draft.Table(cert, key); table != nil {
		compareSettings(table, settings)
		return
	}
	wanted := draft.Section{Header: "[certificate." + key + "]", Settings: settings}
	cert.Fail("", "%q is proven in another way; to change that, give it this table in place of any other:%s", name, indent(wanted))
}

// compareService fails if the flags ask for the token service, and the certificate is proven without it.
func (f *Flags) compareService(cert *config.Table, name string) {
	if f.Service == "" || !f.describesCertificate() {
		return
	}
	for _, key := range []string{"http", "tls_alpn", "dns"} {
		if cert.Has(key) {
			cert.Fail(key, "%q does not use the token service; to change that, delete this table", name)
		}
	}
}

func (f *Flags) comparePresets(cert *config.Table, name string) {
	var presets []string
	for _, target := range draft.Tables(cert, "deploy") {
		presets = append(presets, strings.ToLower(config.Value(target, "preset", config.Text)))
	}
	for _, preset := range f.Presets {
		if !slices.Contains(presets, preset) {
			cert.Fail("", "%q is not deployed to %s; to change that, add below it:%s", name, preset, indent(deploySection(preset)))
		}
	}
}

func compareSettings(t *config.Table, wanted []draft.Setting) {
	for _, want := range wanted {
		if len(want.Values) == 0 || hasSetting(t, want) {
			continue
		}
		if t.Has(want.Key) {
			t.Fail(want.Key, "the flags ask for another value: %s", want)
		} else {
			t.Fail(want.Key, "the flags ask for a line that this section lacks: %s", want)
		}
	}
}

func hasSetting(t *config.Table, want draft.Setting) bool {
	if want.IsBool() {
		return strconv.FormatBool(t.Bool(want.Key)) == want.Values[0]
	}
	parse := config.Text
	if want.Key == "trust" || want.Key == "webroot" || strings.HasSuffix(want.Key, "_file") {
		parse = t.Resolve
	}
	return slices.Equal(config.List(t, want.Key, parse), want.Values)
}

func indent(s draft.Section) string {
	return strings.ReplaceAll(strings.TrimRight(s.String(), "\n"), "\n", "\n    ")
}
