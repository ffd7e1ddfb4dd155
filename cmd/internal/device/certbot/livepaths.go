package certbot

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/durable"
)

// LivePaths says what becomes of the files in certbot's folder live.
type LivePaths int

// The choices.
const (
	LivePathsUndecided LivePaths = iota
	KeepLivePaths                // certloop writes each new certificate there
	LeaveLivePaths               // they stay as they are, and expire
)

func (t *translation) carryLivePaths() {
	if t.to.livePaths == KeepLivePaths {
		t.keepLivePaths()
		return
	}
	oldDir, newDir := t.lineage.liveDir, filepath.Join(t.to.stateDir, "live", t.lineage.Name)
	remedy := fmt.Sprintf("import again with --keep-live-paths, or change that path to %s", newDir)
	switch readers := t.folder.readersOf(t.lineage); {
	case len(readers) > 0:
		t.leave("%s will go stale, and is named in %s: %s", oldDir, summarize(readers), remedy)
	case t.installer == "nginx" || t.installer == "apache":
		t.leave("%s will go stale, and certbot has put it into %s's configuration: %s", oldDir, t.installer, remedy)
	case t.to.livePaths == LivePathsUndecided:
		t.leave("%s will go stale: if anything reads it, %s", oldDir, remedy)
	}
	t.shareKey()
}

// keepLivePaths makes outputs of the four files. They are links, so what is written is the newest set in certbot's archive.
func (t *translation) keepLivePaths() {
	for _, file := range []struct {
		kind    string
		content deploy.Content
		mode    fs.FileMode // by default
	}{
		{keyFile, deploy.Key, 0o600},
		{leafFile, deploy.Leaf, 0o644},
		{chainFile, deploy.Chain, 0o644},
		{fullChainFile, deploy.FullChain, 0o644},
	} {
		path := t.lineage.files[file.kind]
		t.addOutput(file.content, path, accessOf(path, file.mode), file.mode)
	}
}

// shareKey gives a copy of the key to whoever could read certbot's. The one in the state directory is private.
func (t *translation) shareKey() {
	access := accessOf(t.lineage.files[keyFile], 0o600)
	if access.Mode&0o004 != 0 && isOpenToAll(t.lineage.files[keyFile]) {
		t.leave("every user could read certbot's key, and certloop's is private: give a server that needs it an output with its group")
	}
	// Early releases of certbot left keys open to all, and relied on their folder being closed.
	access.Mode &= 0o660
	if access.Owner == "" && (access.Group == "" || access.Mode&0o040 == 0) {
		return
	}
	path := filepath.Join(t.to.configDir, "keys", t.lineage.Name+".pem")
	t.addOutput(deploy.Key, path, access, 0o600)
	t.notes = append(t.notes, "its key, with the owner, group and mode that it had, will be at "+path)
}

func (t *translation) addOutput(content deploy.Content, path string, access deploy.Access, defaultMode fs.FileMode) {
	settings := []draft.Setting{
		draft.Text("content", string(content)),
		draft.Text("path", path),
		draft.Text("owner", access.Owner),
		draft.Text("group", access.Group),
	}
	if access.Mode != defaultMode {
		settings = append(settings, draft.Text("mode", fmt.Sprintf("%04o", access.Mode)))
	}
	t.addTable("[[certificate.output]]", settings...)
}

// accessOf returns a file's mode, and its owner and group where those are not this process's.
func accessOf(path string, fallback fs.FileMode) deploy.Access {
	info, err := os.Stat(path)
	if err != nil {
		return deploy.Access{Mode: fallback}
	}
	access := deploy.Access{Mode: info.Mode().Perm() | 0o400}
	uid, gid := durable.OwnerOf(info, nil)
	if uid != os.Geteuid() {
		access.Owner = strconv.Itoa(uid)
		if u, err := user.LookupId(access.Owner); err == nil {
			access.Owner = u.Username
		}
	}
	if gid != os.Getegid() {
		access.Group = strconv.Itoa(gid)
		if g, err := user.LookupGroupId(access.Group); err == nil {
			access.Group = g.Name
		}
	}
	return access
}

// isOpenToAll reports whether every user can enter the folders above a file.
func isOpenToAll(path string) bool {
	path, err := filepath.EvalSymlinks(path)
	for err == nil && path != "/" {
		path = filepath.Dir(path)
		var info fs.FileInfo
		if info, err = os.Stat(path); err == nil && info.Mode()&0o001 == 0 {
			return false
		}
	}
	return err == nil
}

func summarize(places []string) string {
	const most = 3
	if len(places) <= most {
		return strings.Join(places, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(places[:most], ", "), len(places)-most)
}
