package certbot

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

// Choices are what the user says about an import.
type Choices struct {
	Trust     string // a file of roots for private CAs
	LivePaths LivePaths
}

// Outcome is what became of one lineage.
type Outcome struct {
	Name, Did string
	Notes     []string
	Undecided []string // what this import has left for a person
}

// Result is what an import has done.
type Result struct {
	Config   *device.Config
	Outcomes []Outcome
	Refused  []error // the lineages and choices that it could not take

	NeedsDecisions bool // the configuration has texts under undecided
}

// importer adds lineages to a configuration and its state directory.
type importer struct {
	folder  *Folder
	file    *draft.File
	choices Choices
	config  *device.Config // with the new CAs, and without the new certificates
	have    draft.Outline  // likewise
	state   *state.Dir

	unreported []error // lineages that were not imported, and that no certificate's status mentions yet
}

// Import writes the state before the configuration: the other way round, a crash would lead to a reissue.
func (f *Folder) Import(file *draft.File, choices Choices) (*Result, error) {
	i := &importer{folder: f, file: file, choices: choices, unreported: f.Skipped}
	if err := i.addCAs(); err != nil {
		return nil, err
	}
	var err error
	if i.state, err = state.Open(i.config.Agent.StateDir); errors.Is(err, state.ErrLocked) {
		return nil, fmt.Errorf("%w\n  stop it for the import: systemctl stop certloop", err)
	} else if err != nil {
		return nil, err
	}
	defer i.state.Close()

	result := &Result{Refused: slices.Clone(f.Skipped)}
	var lineages []Lineage
	for _, l := range f.Lineages {
		if err := i.check(l); err != nil {
			err = fmt.Errorf("skipped %q: %w", l.certbotName, err)
			result.Refused, i.unreported = append(result.Refused, err), append(slices.Clip(i.unreported), err)
			continue
		}
		lineages = append(lineages, l)
	}
	for _, l := range lineages {
		outcome, refusal, err := i.take(l)
		if err != nil {
			return nil, fmt.Errorf("certificate %q: %w", l.Name, err)
		}
		result.Outcomes = append(result.Outcomes, outcome)
		if refusal != nil {
			result.Refused = append(result.Refused, refusal)
		}
	}
	if result.Config, err = file.Config(); err != nil {
		return nil, err
	}
	result.NeedsDecisions = slices.ContainsFunc(result.Config.Agent.Certificates, func(c agent.Certificate) bool { return len(c.Undecided) > 0 })
	// The file may now hold DNS credentials, and hooks with secrets in them.
	return result, file.Save(true)
}

func (i *importer) addCAs() (err error) {
	if i.have, err = i.file.Outline(); err != nil {
		return err
	}
	var lineages []Lineage
	for _, l := range i.folder.Lineages {
		if i.configured(l) == nil {
			lineages = append(lineages, l)
		}
	}
	i.file.Add(newCAs(lineages, i.have, i.choices.Trust)...)
	if i.have, err = i.file.Outline(); err != nil {
		return err
	}
	if i.config, err = i.file.Config(); err != nil {
		return err
	}
	if i.choices.Trust != "" && !slices.ContainsFunc(i.have.CAs, func(ca draft.CA) bool { return ca.Trust == i.choices.Trust }) && len(i.folder.Lineages) > 0 {
		return config.Errorf("--trust is for a private CA that the import adds, and it adds none\n  for one that %s has, set %s in its [[ca]]",
			i.file.Path, draft.Text("trust", i.choices.Trust))
	}
	return nil
}

// configured returns the certificate that has the lineage's name, or nil.
func (i *importer) configured(l Lineage) *draft.Certificate {
	n := slices.IndexFunc(i.have.Certificates, func(c draft.Certificate) bool { return strings.EqualFold(c.Name, l.Name) })
	if n < 0 {
		return nil
	}
	return &i.have.Certificates[n]
}

func (l Lineage) isImportedInto(file *draft.File) bool {
	return strings.Contains(string(file.Content()), "# "+l.marker())
}

// IsImportedInto reports whether an earlier import has added every lineage to a configuration.
func (f *Folder) IsImportedInto(file *draft.File) bool {
	return !slices.ContainsFunc(f.Lineages, func(l Lineage) bool { return !l.isImportedInto(file) })
}

// check fails for a lineage that cannot go into the configuration, so that the others still can.
func (i *importer) check(l Lineage) error {
	cert := i.configured(l)
	if cert == nil {
		trial := *i.file
		trial.Add(i.translate(l, i.choices.LivePaths).sections()...)
		_, err := trial.Config()
		return draft.WithoutLines(err, trial.Path)
	}
	isRelated := slices.ContainsFunc(l.Domains, func(domain string) bool { return slices.Contains(cert.Domains, domain) })
	if cert.Name != l.Name || !isRelated && !l.isImportedInto(i.file) {
		return fmt.Errorf("%s has another certificate of that name: rename one of them, and import again", i.file.Path)
	}
	return nil
}

func (i *importer) translate(l Lineage, livePaths LivePaths) *translation {
	configDir, _ := filepath.Abs(filepath.Dir(i.file.Path))
	ca := i.have.IndexOfCA(l.Directory)
	return i.folder.translate(l, destination{
		configDir:  configDir,
		stateDir:   i.config.Agent.StateDir,
		defaultCAs: i.have.DefaultCAs(),
		hasService: i.have.HasService,
		hasTrust:   ca >= 0 && i.have.CAs[ca].Trust != "",
		livePaths:  livePaths,
	})
}

// take adopts a lineage, and configures it unless it is configured. refusal is a choice that could not be applied to it.
func (i *importer) take(l Lineage) (o Outcome, refusal, err error) {
	if err := l.adoptAccount(i.state); err != nil {
		return o, nil, err
	}
	hasOtherAccount, err := l.hasOtherAccount(i.state)
	if err != nil {
		return o, nil, err
	}
	unreported := i.unreported
	i.unreported = nil
	version := func(livePaths LivePaths) *translation {
		t := i.translate(l, livePaths)
		if hasOtherAccount {
			t.leave("certbot renewed it under the account %s, and certloop has another one at that CA: check that neither the CA nor a CAA record insists on the old one", l.account.url)
		}
		for _, err := range unreported {
			t.leave("another of certbot's certificates was not imported: %s", err)
		}
		return t
	}

	o.Name = l.Name
	if o.Did, err = l.adopt(i.state); err != nil {
		return o, nil, err
	}
	t := version(i.choices.LivePaths)
	switch {
	case i.configured(l) == nil:
		i.file.Add(t.sections()...)
	case i.revise(t, version):
		o.Did = "configured anew"
	default:
		o.Notes, refusal = i.compare(t)
		return o, refusal, nil
	}
	if l.Name != l.certbotName {
		t.notes = append(t.notes, fmt.Sprintf("certbot calls it %q", l.certbotName))
	}
	o.Notes, o.Undecided = t.notes, t.undecided
	if t.usesOwnWebroot {
		err = durable.MkdirAll(ownWebroot(i.config.Agent.StateDir), 0o755)
	}
	return o, nil, err
}

// revise applies a new choice about the live paths to the sections of an earlier import, if nobody has edited those.
func (i *importer) revise(t *translation, version func(LivePaths) *translation) bool {
	if i.choices.LivePaths == LivePathsUndecided {
		return false
	}
	for _, earlier := range []LivePaths{LivePathsUndecided, KeepLivePaths, LeaveLivePaths} {
		if earlier != i.choices.LivePaths && i.file.Replace(version(earlier).sections(), t.sections()) {
			return true
		}
	}
	return false
}

// compare says what a certificate that stays as it is configured may lack.
func (i *importer) compare(t *translation) (notes []string, refusal error) {
	l := t.lineage
	if !l.isImportedInto(i.file) {
		notes = append(notes, "it was configured already, so none of certbot's settings and hooks were added: "+
			"to have them, delete its sections and import again")
	}
	keeps := false
	for _, cert := range i.config.Agent.Certificates {
		for _, target := range cert.Deploy {
			keeps = keeps || slices.ContainsFunc(target.Outputs, func(o deploy.Output) bool { return o.Path == l.files[fullChainFile] })
		}
	}
	if i.choices.LivePaths != LivePathsUndecided && keeps != (i.choices.LivePaths == KeepLivePaths) {
		refusal = fmt.Errorf("certificate %q: --keep-live-paths was not applied, since the import does not change sections that were edited\n"+
			"  delete its sections from %s, and import again; the certificate itself stays", l.Name, i.file.Path)
	}
	return notes, refusal
}
