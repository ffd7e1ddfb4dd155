package harness

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
)

// Postgres is a PostgreSQL server of a test's own.
type Postgres struct {
	*Process
	Address string

	tb        testing.TB
	dir       string
	databases int
}

// StartPostgres creates a cluster and starts it.
func StartPostgres(tb testing.TB) *Postgres {
	tb.Helper()
	initdb := Need(tb, "initdb")
	p := &Postgres{tb: tb, dir: PublicDir(tb), Address: Address(tb)}
	StartCmd(tb, Unprivileged(tb, p.dir, initdb, "--no-sync", "--auth=trust", "--username=certloop", "--locale=C", "--encoding=UTF8", "data")).Expect(0)
	p.Start()
	return p
}

// Start starts the server again after it has stopped.
func (p *Postgres) Start() {
	p.tb.Helper()
	p.Process = StartCmd(p.tb, Unprivileged(p.tb, p.dir, Need(p.tb, "postgres"),
		"-D", filepath.Join(p.dir, "data"), "-h", "127.0.0.1", "-p", Port(p.Address), "-k", "", "-c", "shared_buffers=64MB"))
	process := p.Process
	p.tb.Cleanup(func() { process.Signal(syscall.SIGINT) }) // SIGTERM would wait for clients
	p.AwaitOutput("ready to accept connections")
}

// NewDatabase returns the URL of an empty database.
func (p *Postgres) NewDatabase(tb testing.TB) string {
	tb.Helper()
	p.databases++
	name := fmt.Sprint("test", p.databases)
	Start(tb, Need(tb, "createdb"), "-h", "127.0.0.1", "-p", Port(p.Address), "-U", "certloop", "--strategy=wal_log", name).Expect(0)
	return fmt.Sprintf("postgres://certloop@%s/%s?sslmode=disable", p.Address, name)
}

// Unprivileged prepares a command in dir. Under root it runs as the user nobody, who is given dir.
func Unprivileged(tb testing.TB, dir, program string, args ...string) *exec.Cmd {
	tb.Helper()
	cmd := exec.Command(program, args...)
	if cmd.Dir = dir; os.Geteuid() != 0 {
		return cmd
	}
	nobody, err := user.Lookup("nobody")
	Check(tb, err)
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	Check(tb, os.Chown(dir, uid, gid))
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	return cmd
}
