package certbot

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// destination is what a translation must know of the configuration that it goes into.
type destination struct {
	configDir, stateDir string
	defaultCAs          []string
	hasService          bool
	hasTrust            bool // the lineage's CA has roots of its own
	livePaths           LivePaths
}

// translation turns one lineage into configuration. Each of certbot's settings is taken from options by the step that
// carries it over. One that no step takes, and that is not known to be irrelevant, is left for a person to decide.
type translation struct {
	folder  *Folder
	lineage Lineage
	to      destination
	options options

	certificate draft.Section
	tables      []draft.Section // those below it
	undecided   []string        // each makes status fail
	notes       []string

	authenticator, installer string
	holdBack                 bool // it must not be renewed unasked
	usesOwnWebroot           bool
}

func (f *Folder) translate(l Lineage, to destination) *translation {
	t := &translation{folder: f, lineage: l, to: to, options: maps.Clone(l.options)}
	t.authenticator, t.installer = t.options.take("authenticator"), t.options.take("installer")
	t.certificate = draft.Section{Header: "[[certificate]]"}
	t.certificate.Add(draft.Text("name", l.Name).Explained(l.marker()), draft.List("domains", l.Domains...))
	t.carryCA()
	t.carryKey()
	t.carryOrder()
	t.carryAuthenticator()
	t.carryLivePaths()
	t.carryHooks()
	t.carryInstaller()
	t.carrySchedule()
	for _, key := range t.options.unaccounted(t.authenticator, t.installer) {
		t.leave("certbot had %s, which certloop has no equivalent for", t.describe(key))
	}
	return t
}

// marker is the comment by which a later import knows its own work.
func (l Lineage) marker() string {
	return text.Line("Imported from certbot's renewal/" + l.certbotName + ".conf.")
}

// leave hands a question to a person.
func (t *translation) leave(format string, args ...any) {
	t.undecided = append(t.undecided, text.Line(fmt.Sprintf(format, args...)))
}

// describe names a setting and its file. Its value may be a secret.
func (t *translation) describe(key string) string {
	if t.lineage.options[key].fromCLI {
		return strings.ReplaceAll(key, "_", "-") + " in cli.ini"
	}
	return key + " in renewal/" + t.lineage.certbotName + ".conf"
}

func (t *translation) addTable(header string, settings ...draft.Setting) {
	t.tables = append(t.tables, draft.Section{Header: header, Settings: settings})
}

// sections returns the [[certificate]] and its tables.
func (t *translation) sections() []draft.Section {
	cert := t.certificate
	cert.Settings = slices.Clone(cert.Settings)
	cert.Add(draft.List("undecided", t.undecided...).Explained("certloop status fails until you have dealt with each of these, and deleted it."))
	return append([]draft.Section{cert}, t.tables...)
}

func (t *translation) carryCA() {
	directory := t.lineage.Directory
	if !slices.Equal(t.to.defaultCAs, []string{directory}) {
		t.certificate.Add(draft.List("ca", directory))
	}
	server := t.options.take("server")
	if next, _ := directoryOf(server); next != directory {
		t.leave("cli.ini would have moved it to the CA %s, but certloop renews it at %s, which issued it: to move it, add that [[ca]] and set ca", server, directory)
	}
	if t.options.takeBool("no_verify_ssl", false) && !t.to.hasTrust {
		t.leave("certbot did not check the CA's HTTPS certificate, and certloop always does: set trust in its [[ca]] to a file with that root")
	}
}

func (t *translation) carryKey() {
	present, wanted := acme.KeyTypeOf(t.lineage.leaf.PublicKey), t.wantedKeyType()
	reuse, renewKey := t.options.takeBool("reuse_key", false), t.options.takeBool("new_key", false)
	if reuse && !renewKey {
		wanted = present
		t.certificate.Add(draft.Text("key_policy", string(acme.ReuseKey)))
	}
	switch {
	case wanted.Check() != nil:
		t.holdBack = true
		t.leave("certloop has no key type %s: set key_type to one that it has, and delete auto_renew; it is then replaced, under a new key", wanted)
	case wanted != present:
		t.notes = append(t.notes, fmt.Sprintf("certbot would have changed its key from %s to %s, so the next run replaces it", present, wanted))
	}
	for _, keyType := range []acme.KeyType{wanted, present} {
		if keyType.Check() == nil {
			t.certificate.Add(draft.Text("key_type", string(keyType)))
			return
		}
	}
}

// wantedKeyType is the type of the present key, with whatever the settings say otherwise.
func (t *translation) wantedKeyType() acme.KeyType {
	presentKind, presentSize, _ := strings.Cut(string(acme.KeyTypeOf(t.lineage.leaf.PublicKey)), "-")
	kind := cmp.Or(strings.ToLower(t.options.take("key_type")), presentKind)
	if kind != presentKind {
		presentSize = ""
	}
	bits, curve := t.options.take("rsa_key_size"), strings.ToLower(t.options.take("elliptic_curve"))
	if kind == "rsa" {
		return acme.KeyType("rsa-" + cmp.Or(bits, presentSize, "2048"))
	}
	curve = strings.TrimSuffix(strings.TrimPrefix(curve, "sec"), "r1") // secp256r1 is p256
	return acme.KeyType(kind + "-" + cmp.Or(curve, presentSize, "p256"))
}

// carryOrder carries over what is asked of the CA.
func (t *translation) carryOrder() {
	required, preferred := t.options.take("required_profile"), t.options.take("preferred_profile")
	t.certificate.Add(draft.Text("profile", cmp.Or(required, preferred)), draft.Text("preferred_chain", t.options.take("preferred_chain")))

	hasStaple := pki.MustStaple(t.lineage.leaf)
	if hasStaple {
		t.certificate.Add(draft.Bool("must_staple", true))
	}
	if t.options.takeBool("must_staple", false) && !hasStaple {
		t.leave("certbot had %s, but the certificate lacks that extension: if its CA offers it, set must_staple = true", t.describe("must_staple"))
	}
	if t.options.takeBool("allow_subset_of_names", false) {
		t.leave("certbot dropped domains that failed validation (%s), and certloop reports them instead: take out any that you no longer have", t.describe("allow_subset_of_names"))
	}
}

// carrySchedule carries over when it is renewed.
func (t *translation) carrySchedule() {
	autoRenew := t.options.takeBool("autorenew", true)
	if !autoRenew {
		t.notes = append(t.notes, "as under certbot, it is not renewed by itself; when it is due: certloop renew "+t.lineage.Name)
	}
	if !autoRenew || t.holdBack {
		t.certificate.Add(draft.Bool("auto_renew", false))
	}
	if lead := t.options.take("renew_before_expiry"); lead != "" && lead != "30 days" {
		t.leave("certbot renewed it %s before it expired; certloop renews when the CA suggests, or with a third of its life left", lead)
	}
	for _, extra := range t.folder.Schedule.Extras {
		t.leave("certbot was started with more than its files say, in %s: carry over any hook, flag or variable from there", extra)
	}
}
