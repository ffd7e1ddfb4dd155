package harness

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// Postgres is a PostgreSQL server of a test's own.
type Postgres struct {
	*Process
	Address string
	Env     []string // for the next Start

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
	cmd := Unprivileged(p.tb, p.dir, Need(p.tb, "postgres"),
		"-D", filepath.Join(p.dir, "data"), "-h", "127.0.0.1", "-p", Port(p.Address), "-k", "", "-c", "shared_buffers=64MB")
	cmd.Env = append(cmd.Environ(), p.Env...)
	p.Process = StartCmd(p.tb, cmd)
	process := p.Process
	p.tb.Cleanup(func() { process.Signal(syscall.SIGINT) }) // SIGTERM would wait for clients
	p.AwaitOutput("ready to accept")
}

// Shutdown stops the server in good order, without waiting for its clients.
func (p *Postgres) Shutdown() {
	p.tb.Helper()
	p.Signal(syscall.SIGINT)
	p.Wait()
}

// StartReplica starts an asynchronous standby of the server.
func (p *Postgres) StartReplica() *Postgres {
	p.tb.Helper()
	r := &Postgres{tb: p.tb, dir: PublicDir(p.tb), Address: Address(p.tb)}
	StartCmd(p.tb, Unprivileged(p.tb, r.dir, Need(p.tb, "pg_basebackup"), "-h", "127.0.0.1", "-p", Port(p.Address), "-U", "certloop",
		"--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync")).Expect(0)
	r.Start()
	return r
}

// SQL runs statements at a PostgreSQL URL, each in a transaction of its own, and returns what they print.
func SQL(tb testing.TB, url string, statements ...string) string {
	tb.Helper()
	args := []string{"-XqAt", "-v", "ON_ERROR_STOP=1", url}
	for _, statement := range statements {
		args = append(args, "-c", statement)
	}
	return strings.TrimSpace(Start(tb, Need(tb, "psql"), args...).Expect(0).Stdout.String())
}

// StartPgBouncer starts a pooler with its default settings in front of the server, and returns its address.
// mode is "session" or "transaction".
func (p *Postgres) StartPgBouncer(mode string) string {
	p.tb.Helper()
	program, dir, address := Need(p.tb, "pgbouncer"), PublicDir(p.tb), Address(p.tb)
	Write(p.tb, filepath.Join(dir, "users"), `"certloop" ""`+"\n")
	Write(p.tb, filepath.Join(dir, "pgbouncer.ini"), fmt.Sprintf(`[databases]
* = host=127.0.0.1 port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = %s
`, Port(p.Address), Port(address), mode))
	StartCmd(p.tb, Unprivileged(p.tb, dir, program, "pgbouncer.ini")).AwaitPort(address)
	return address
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
