package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/certbot"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

type importFlags struct{ trust, stateDir string }

func (a *app) importCommand() *cobra.Command {
	var f importFlags
	fromCertbot := &cobra.Command{
		Use:   "certbot DIR",
		Short: "Adopt certbot's accounts and certificates, without reissuing",
		Long: "Adopt certbot's accounts and certificates, without reissuing. What the configuration lacks is added to it.\n" +
			"It is safe to run again, and changes nothing in DIR.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd.OutOrStdout(), a.configPath, args[0]) },
	}
	fromCertbot.Flags().StringVar(&f.trust, "trust", "", "a `FILE` of roots for a private CA's HTTPS")
	fromCertbot.Flags().StringVar(&f.stateDir, "state-dir", "", "the state directory of a new configuration")
	cmd := &cobra.Command{Use: "import", Short: "Take over from another ACME client"}
	cmd.AddCommand(fromCertbot)
	return cmd
}

// run writes the state before the configuration: the other way round, a crash would lead to a reissue.
func (f importFlags) run(w io.Writer, path, from string) error {
	lineages, skipped, err := certbot.Read(from)
	if err != nil {
		return err
	}
	before, err := bounded.ReadFile(path, 4<<20)
	if errors.Is(err, fs.ErrNotExist) {
		f.stateDir, err = stateDirFor(path, f.stateDir)
		before = fmt.Appendf(nil, "state_dir = %s\n", config.Quote(f.stateDir))
	}
	if err != nil {
		return err
	}
	c, err := device.Parse(path, text.Decode(before))
	if err != nil {
		return err
	}
	lineages, foreign := certbot.From(lineages, c.Agent.CAs)
	skipped = append(skipped, foreign...)
	c, after, notes, err := f.extend(path, c, text.Decode(before), lineages)
	if err != nil {
		return err
	}
	dir, err := state.Open(c.Agent.StateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	for _, l := range lineages {
		adopted, err := l.Adopt(dir)
		if err != nil {
			return fmt.Errorf("certificate %q: %w", l.Name, err)
		}
		fmt.Fprintf(w, "%s: %s\n", l.Name, map[bool]string{true: "adopted", false: "already here"}[adopted])
		for _, note := range notes[l.Name] {
			fmt.Fprintf(w, "  %s\n", note)
		}
	}
	if len(after) > len(text.Decode(before)) {
		if err := replaceConfig(path, after); err != nil {
			return err
		}
	}
	fmt.Fprintf(w, "\nPoint your servers at %s, where the files have certbot's names.\n", filepath.Join(c.Agent.StateDir, "live", "<name>"))
	fmt.Fprintf(w, "Then stop certbot's timer, check with certloop doctor, and start certloop run.\n")
	if hooks, _ := os.ReadDir(filepath.Join(from, "renewal-hooks", "deploy")); len(hooks) > 0 {
		fmt.Fprintf(w, "The scripts in renewal-hooks were not carried over: name them as reload commands.\n")
	}
	return errors.Join(skipped...)
}

// extend adds the sections that the configuration lacks, and checks the outcome.
func (f importFlags) extend(path string, c *device.Config, content []byte, lineages []certbot.Lineage) (_ *device.Config, _ []byte, notes map[string][]string, err error) {
	notes = map[string][]string{}
	for _, l := range lineages {
		if checkConfigured(c, l.Name) == nil {
			continue
		}
		if len(c.Agent.CAs) == 0 {
			section, err := caSection(l.Directory, f.trust)
			if err != nil {
				return nil, nil, nil, err
			}
			content, c.Agent.CAs = append(content, section...), append(c.Agent.CAs, acme.CA{Directory: l.Directory})
		}
		var section string
		section, notes[l.Name] = l.Config(c.Agent.TokenService.URL != "")
		if content = append(content, section...); c.Agent.CAs[0].Directory != l.Directory {
			notes[l.Name] = append(notes[l.Name], "its renewals go to the first [[ca]], "+c.Agent.CAs[0].Directory+", before its own")
		}
	}
	c, err = device.Parse(path, content)
	return c, content, notes, err
}

// replaceConfig keeps a link and an owner, and hides the file from others: it may now hold DNS credentials.
func replaceConfig(path string, content []byte) error {
	mode, owner := fs.FileMode(0o600), (*durable.Owner)(nil)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		if info, err := os.Stat(target); err == nil {
			uid, gid := durable.OwnerOf(info, nil)
			path, mode, owner = target, info.Mode()&0o770, &durable.Owner{UID: uid, GID: gid}
		}
	}
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return durable.WriteOwned(path, content, mode, owner)
}

// stateDirFor is the default: the system's for the system's configuration, and else a folder beside it.
func stateDirFor(configPath, flag string) (string, error) {
	if flag != "" {
		return filepath.Abs(flag)
	}
	if abs, _ := filepath.Abs(configPath); strings.HasPrefix(abs, "/etc/") {
		return draft.DefaultStateDir, nil
	}
	return "state", nil
}

// caSection writes a [[ca]].
func caSection(directory, trust string) (string, error) {
	section := fmt.Sprintf("\n[[ca]]\ndirectory = %s\naccept_terms = true\n", config.Quote(directory))
	if trust == "" {
		return section, nil
	}
	trust, err := filepath.Abs(trust)
	return section + "trust = " + config.Quote(trust) + "\n", err
}
