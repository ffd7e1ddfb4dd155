package draft

import (
	"slices"

	"github.com/certloop/certloop/cmd/internal/config"
)

// Outline says which CAs and certificates a configuration has, as they are written there.
type Outline struct {
	CAs          []CA
	Certificates []Certificate
	HasService   bool
}

// CA is a [[ca]].
type CA struct {
	Name, Directory string
	Trust           string // the path of its roots, if it has any
	NamedOnly       bool
}

// Certificate is a [[certificate]].
type Certificate struct {
	Name    string
	Domains []string
	CAs     []string // the directories of those that may issue it, in order
}

// Inspect hands the file's top level to look, which need not read every key there.
// The error lists what look has reported by Fail, each with its line.
func (f *File) Inspect(look func(*config.Table)) error {
	return config.Parse(f.Path, f.Content(), func(t *config.Table) {
		t.IgnoreRest()
		look(t)
	})
}

// Tables returns the sections of a repeated kind, for Inspect.
func Tables(t *config.Table, key string) []*config.Table {
	tables := t.Tables(key)
	for _, table := range tables {
		table.IgnoreRest()
	}
	return tables
}

// Table returns a section or nil, for Inspect.
func Table(t *config.Table, key string) *config.Table {
	table := t.Table(key)
	if table != nil {
		table.IgnoreRest()
	}
	return table
}

// Outline reads the file with its additions.
func (f *File) Outline() (o Outline, err error) {
	c, err := f.Config()
	if err != nil {
		return o, err
	}
	o.HasService = c.Agent.TokenService.URL != ""
	err = f.Inspect(func(t *config.Table) {
		for n, section := range Tables(t, "ca") {
			o.CAs = append(o.CAs, CA{
				Name:      config.Value(section, "name", config.Text),
				Directory: c.Agent.CAs[n].Directory,
				Trust:     section.Path("trust"),
				NamedOnly: section.Bool("named_only"),
			})
		}
		for n, section := range Tables(t, "certificate") {
			cert := c.Agent.Certificates[n]
			named := config.List(section, "ca", config.Text)
			o.Certificates = append(o.Certificates, Certificate{Name: cert.Name, Domains: cert.Domains, CAs: o.directories(named)})
		}
	})
	return o, err
}

// directories resolves a certificate's list of CAs.
func (o Outline) directories(named []string) (directories []string) {
	if len(named) == 0 {
		return o.DefaultCAs()
	}
	for _, name := range named {
		if n := o.IndexOfCA(name); n >= 0 {
			directories = append(directories, o.CAs[n].Directory)
		}
	}
	return directories
}

// DefaultCAs returns the directories of the CAs that serve a certificate which names none.
func (o Outline) DefaultCAs() (directories []string) {
	for _, ca := range o.CAs {
		if !ca.NamedOnly {
			directories = append(directories, ca.Directory)
		}
	}
	return directories
}

// IndexOfCA finds a CA by its name or its directory. It returns -1 if there is none.
func (o Outline) IndexOfCA(nameOrDirectory string) int {
	return slices.IndexFunc(o.CAs, func(ca CA) bool {
		return ca.Directory == nameOrDirectory || ca.Name != "" && ca.Name == nameOrDirectory
	})
}
