package main

import (
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/certloop/certloop/internal/durable"
)

// What the Debian package sets up for its service.
const (
	serviceGroup   = "certloop-server"
	systemDatabase = "/var/lib/certloop-server/server.db" // in the one folder that the service can write
)

func systemWide(path string) bool {
	abs, _ := filepath.Abs(path)
	return strings.HasPrefix(abs, "/etc/")
}

// defaultDatabase is the database of a new configuration at path.
func defaultDatabase(path string) string {
	if systemWide(path) {
		return systemDatabase
	}
	return "server.db"
}

// createSecret writes a new file for its owner alone. The packaged service may read one that root makes under /etc.
func createSecret(path string, data []byte) error {
	if group, err := user.LookupGroup(serviceGroup); err == nil && os.Geteuid() == 0 && systemWide(path) {
		if gid, err := strconv.Atoi(group.Gid); err == nil {
			return durable.CreateOwned(path, data, 0o640, &durable.Owner{UID: -1, GID: gid})
		}
	}
	return durable.Create(path, data, 0o600)
}
