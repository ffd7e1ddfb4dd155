package setup

import (
	"cmp"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// accountSettings are the keys of a [[ca]] that flags have asked for.
func (f *Flags) accountSettings() []draft.Setting {
	settings := []draft.Setting{
		draft.Text("email", f.Email),
		draft.Text("trust", f.Trust),
		draft.Text("eab_key_id", f.EABKeyID),
		draft.Text("eab_key_file", f.EABKeyFile),
	}
	if f.AcceptTerms {
		return slices.Insert(settings, 0, draft.Bool("accept_terms", true))
	}
	return settings
}

// caSection drafts a [[ca]]. One that joins others must not renew their certificates.
func (f *Flags) caSection(directory string, joinsOthers bool) draft.Section {
	s := draft.Section{Header: "[[ca]]"}
	s.Add(draft.Text("directory", directory))
	if !f.AcceptTerms {
		s.Add(draft.Bool("accept_terms", false))
	}
	s.Add(f.accountSettings()...)
	if joinsOthers {
		s.Add(draft.Bool("named_only", true).Explained("It serves only the certificates that name it."))
	}
	return s
}

func (f *Flags) serviceSection() draft.Section {
	return draft.Section{Header: "[token_service]", Settings: []draft.Setting{draft.Text("url", f.Service)}}
}

// challenge returns the key and the settings of the certificate's own challenge table. The key is empty if it has none.
func (f *Flags) challenge() (key string, settings []draft.Setting) {
	switch {
	case len(f.Webroots) > 0:
		return "http", []draft.Setting{draft.List("webroot", f.Webroots...)}
	case f.HTTPListen != "":
		return "http", []draft.Setting{draft.Text("listen", f.HTTPListen)}
	case f.TLSListen != "":
		return "tls_alpn", []draft.Setting{draft.Text("listen", f.TLSListen)}
	case f.DNS != "":
		settings, _ = f.dnsSettings() // Normalize has checked them
		return "dns", settings
	}
	return "", nil
}

// certificateSections drafts a [[certificate]] and its tables. ca is the directory that it must name, if any.
func (f *Flags) certificateSections(ca string) []draft.Section {
	domains := draft.List("domains", f.Domains...)
	if len(f.Domains) == 0 {
		domains.Values = []string{agent.InstallationName, "*." + agent.InstallationName}
	}
	if strings.Contains(domains.String(), agent.InstallationName) {
		domains.Comment = "{installation} is the name that the token service gave this device."
	}
	cert := draft.Section{Header: "[[certificate]]"}
	cert.Add(draft.Text("name", cmp.Or(f.Name, DefaultName)), domains)
	if ca != "" {
		cert.Add(draft.List("ca", ca))
	}
	if len(f.Presets) == 0 {
		cert.Add(draft.Comment(`To have a server load it: deploy = [{ preset = "nginx" }], or reload = ["systemctl", "reload", "..."]`))
	}
	sections := []draft.Section{cert}
	if key, settings := f.challenge(); key != "" {
		sections = append(sections, draft.Section{Header: "[certificate." + key + "]", Settings: settings})
	}
	for _, preset := range f.Presets {
		sections = append(sections, deploySection(preset))
	}
	return sections
}

// deploySection drafts a preset, with a look at the port where that server listens by default.
func deploySection(preset string) draft.Section {
	s := draft.Section{Header: "[[certificate.deploy]]"}
	s.Add(draft.Text("preset", preset))
	var address, startTLS string
	switch preset {
	case "postfix", "exim":
		address, startTLS = "127.0.0.1:25", "smtp"
	case "dovecot":
		address = "127.0.0.1:993"
	case "nginx", "haproxy", "apache":
		address = "127.0.0.1:443"
	default:
		return s // VPN servers do not speak plain TLS
	}
	s.Add(
		draft.Text("verify", address).Explained("Where certloop looks whether the server presents the certificate."),
		draft.Text("starttls", startTLS),
		draft.Text("first_verify", "warn").Explained("Until it has been seen there once, its absence does not fail a run."),
	)
	return s
}
