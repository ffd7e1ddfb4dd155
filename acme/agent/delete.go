package agent

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Deleted is what Delete has done.
type Deleted struct {
	Removed []string `json:"removed"` // paths
	Notes   []string `json:"notes"`   // what is left for a person to do
}

// Delete removes the keys, generations and outputs of a certificate that is no longer configured. It revokes nothing.
// An output stays if it is no longer what the agent wrote there, or if something else is configured to write it.
func (a *Agent) Delete(name string) (Deleted, error) {
	var deleted Deleted
	if _, err := a.configured(name); err == nil {
		return deleted, fmt.Errorf("certificate %q is still configured, and would be issued again\n  take it out of the configuration first", name)
	}
	files, err := a.dir.Certificate(name)
	if err != nil {
		return deleted, err
	}
	if !files.Exists() {
		stored, _ := a.dir.Certificates() // only for the message
		return deleted, fmt.Errorf("nothing is stored under the name %q; there is: %s", name, cmp.Or(strings.Join(stored, ", "), "nothing"))
	}
	deleted.Notes = looseEnds(files, a.now())

	// The outputs go first: the list of them goes with the certificate's folder.
	stored, err := files.Deployment()
	if err != nil || len(stored.Targets) > 0 && stored.Outputs == nil {
		deleted.Notes = append(deleted.Notes, "no outputs are on record: if it had any, delete them by hand, as they may hold its key")
	}
	for _, path := range slices.Sorted(maps.Keys(stored.Outputs)) {
		if err := a.deleteOutput(path, stored.Outputs[path], &deleted); err != nil {
			return deleted, aboutCertificate(name, err)
		}
	}
	if err := files.Delete(); err != nil {
		return deleted, aboutCertificate(name, err)
	}
	deleted.Removed = append(deleted.Removed, files.LivePath())
	a.log.Info("deleted the certificate", "certificate", name)
	return deleted, nil
}

func (a *Agent) deleteOutput(path, digest string, deleted *Deleted) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if a.writes(path) {
		deleted.Notes = append(deleted.Notes, "kept "+path+": another certificate writes it now")
		return nil
	}
	if deploy.DigestAt(path) != digest {
		deleted.Notes = append(deleted.Notes, "kept "+path+": it has been changed since certloop wrote it, and may still hold the key")
		return nil
	}
	if err := (deploy.File{Path: path}).Write(); err != nil {
		return err
	}
	deleted.Removed = append(deleted.Removed, path)
	return nil
}

// writes reports whether a configured certificate has an output at path.
func (a *Agent) writes(path string) bool {
	for _, k := range a.keepers {
		for _, t := range k.config.Deploy {
			if slices.Contains(t.Paths(), path) {
				return true
			}
		}
	}
	return false
}

// looseEnds names what the agent would still have done for the certificate.
func looseEnds(files *state.Certificate, now time.Time) (notes []string) {
	if live, _ := files.Live(); live != nil && !live.Revoked && now.Before(live.Leaf().NotAfter) {
		notes = append(notes, "serial "+pki.Serial(live.Leaf())+" is not revoked, and stays valid until "+text.Time(live.Leaf().NotAfter))
	}
	progress, err := files.Progress()
	if err != nil {
		return notes
	}
	for _, t := range progress.Tokens {
		if t.Name != "" {
			notes = append(notes, "a TXT record may be left at "+t.Name)
		}
	}
	for _, r := range progress.Unrevoked {
		notes = append(notes, "serial "+r.Serial+" has a compromised key, and the CA has not revoked it: ask the CA to")
	}
	if progress.HookOwed {
		notes = append(notes, "its after_validation has not run: a server may still be stopped")
	}
	return slices.Compact(notes)
}
