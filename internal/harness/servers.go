package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Server is a Debian server program on loopback.
type Server struct {
	*Process
	Address, Dir string
	Reload       []string // a command
	StartTLS     string
}

func newServer(tb testing.TB) *Server {
	tb.Helper()
	return &Server{Address: Address(tb), Dir: PublicDir(tb)}
}

func (s *Server) config(tb testing.TB, name, format string, lines string) string {
	tb.Helper()
	return Write(tb, filepath.Join(s.Dir, name), strings.NewReplacer("$DIR", s.Dir, "$ADDRESS", s.Address, "$PORT", Port(s.Address), "$LINES", lines).Replace(format))
}

func (s *Server) start(tb testing.TB, program string, args ...string) *Server {
	tb.Helper()
	s.Process = StartIn(tb, s.Dir, program, args...).AwaitPort(s.Address)
	return s
}

// Nginx starts nginx with lines in its one server block. listen is "ssl", or empty.
func Nginx(tb testing.TB, listen, lines string) *Server {
	tb.Helper()
	s := newServer(tb)
	config := s.config(tb, "nginx.conf", `daemon off; pid $DIR/pid; worker_processes auto; error_log stderr notice;
events { worker_connections 4096; }
http {
  access_log off; keepalive_requests 100000000; merge_slashes off; open_file_cache max=100;
  client_body_temp_path $DIR; proxy_temp_path $DIR; fastcgi_temp_path $DIR; uwsgi_temp_path $DIR; scgi_temp_path $DIR;
  server {
    listen $ADDRESS `+listen+`;
    root $DIR;
    $LINES
  }
}`, lines)
	s.Reload = []string{Need(tb, "nginx"), "-e", "stderr", "-c", config, "-s", "reload"}
	return s.start(tb, "nginx", "-e", "stderr", "-c", config)
}

// HAProxy starts HAProxy with words at the end of its bind line. Its runtime socket is admin.sock in its folder.
func HAProxy(tb testing.TB, bind string) *Server {
	tb.Helper()
	s := newServer(tb)
	config := s.config(tb, "haproxy.cfg", `global
  stats socket $DIR/admin.sock level admin
  maxconn 500
frontend test
  mode http
  timeout client 10s
  bind $ADDRESS $LINES
  http-request return status 200
`, bind)
	s.start(tb, "haproxy", "-W", "-db", "-f", config)
	s.Reload = []string{"sh", "-c", fmt.Sprint("kill -USR2 ", s.Cmd.Process.Pid)}
	return s
}

// Apache starts Apache with lines in its one virtual host.
func Apache(tb testing.TB, lines string) *Server {
	tb.Helper()
	s, modules := newServer(tb), ""
	for _, m := range []string{"mpm_event", "authz_core", "socache_shmcb", "ssl"} {
		modules += fmt.Sprintf("LoadModule %s_module /usr/lib/apache2/modules/mod_%[1]s.so\n", m)
	}
	config := s.config(tb, "apache.conf", modules+`ServerRoot $DIR
DefaultRuntimeDir $DIR
PidFile $DIR/pid
ErrorLog "|/bin/cat"
ServerName localhost
User nobody
Group nogroup
Listen $ADDRESS
SSLStaplingCache shmcb:$DIR/staples(128000)
<VirtualHost $ADDRESS>
$LINES
</VirtualHost>
`, lines)
	s.Reload = []string{Need(tb, "apache2"), "-f", config, "-k", "graceful"}
	return s.start(tb, "apache2", "-f", config, "-DFOREGROUND")
}

func giveTo(tb testing.TB, name, dir string) {
	tb.Helper()
	u, err := user.Lookup(name)
	Check(tb, err)
	uid, _ := strconv.Atoi(u.Uid)
	gid, _ := strconv.Atoi(u.Gid)
	Check(tb, errors.Join(os.MkdirAll(dir, 0o755), os.Chown(dir, uid, gid)))
}

// Postfix starts Postfix with lines in its main.cf.
func Postfix(tb testing.TB, lines string) *Server {
	tb.Helper()
	postfix := Need(tb, "postfix")
	NeedRoot(tb)
	s := newServer(tb)
	giveTo(tb, "postfix", filepath.Join(s.Dir, "data"))
	Check(tb, os.Mkdir(filepath.Join(s.Dir, "queue"), 0o755))
	s.config(tb, "etc/master.cf", "$ADDRESS inet n - n - - smtpd\ntlsmgr unix - - n 1000? 1 tlsmgr\nproxymap unix - - n - - proxymap\nanvil unix - - n - 1 anvil\n", "")
	etc := filepath.Dir(s.config(tb, "etc/main.cf", `compatibility_level = 3.6
queue_directory = $DIR/queue
data_directory = $DIR/data
myhostname = mail.example.test
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
smtpd_peername_lookup = no
alias_maps =
local_recipient_maps =
$LINES`, lines))
	// Postfix waits for a configuration that looks as if it were still being written.
	Check(tb, errors.Join(os.Chtimes(etc+"/main.cf", time.Time{}, time.Unix(1e9, 0)), os.Chtimes(etc+"/master.cf", time.Time{}, time.Unix(1e9, 0))))
	Start(tb, postfix, "-c", etc, "check").Expect(0)
	s.Reload, s.StartTLS = []string{postfix, "-c", etc, "reload"}, "smtp"
	return s.start(tb, "/usr/lib/postfix/sbin/master", "-c", etc, "-d")
}

// Dovecot starts Dovecot's IMAP login with lines in its configuration.
func Dovecot(tb testing.TB, lines string) *Server {
	tb.Helper()
	doveadm := Need(tb, "doveadm")
	NeedRoot(tb)
	s := newServer(tb)
	config := s.config(tb, "dovecot.conf", `base_dir = $DIR/run
state_dir = $DIR/state
log_path = /dev/stderr
protocols = imap
listen = 127.0.0.1
passdb {
  driver = static
  args = nopassword=y nologin=y
}
service imap-login {
  inet_listener imap {
    port = $PORT
  }
  inet_listener imaps {
    port = 0
  }
}
$LINES`, lines)
	s.Reload, s.StartTLS = []string{doveadm, "-c", config, "reload"}, "imap"
	return s.start(tb, "dovecot", "-F", "-c", config)
}

// Exim starts Exim with lines in its main section.
func Exim(tb testing.TB, lines string) *Server {
	tb.Helper()
	Need(tb, "exim4")
	NeedRoot(tb)
	s := newServer(tb)
	giveTo(tb, "Debian-exim", filepath.Join(s.Dir, "spool"))
	s.StartTLS = "smtp"
	return s.start(tb, "exim4", "-bdf", "-C", s.config(tb, "exim.conf", `primary_hostname = mail.example.test
local_interfaces = 127.0.0.1.$PORT
spool_directory = $DIR/spool
log_file_path = $DIR/spool/%slog
pid_file_path = $DIR/spool/pid
keep_environment =
$LINES`, lines))
}

// OpenVPN starts an OpenVPN server without a tunnel device, with lines in its configuration.
func OpenVPN(tb testing.TB, lines string) *Server {
	tb.Helper()
	s := newServer(tb)
	config := s.config(tb, "server.conf", "dev null\nlocal 127.0.0.1\nport $PORT\nproto tcp4-server\ntls-server\ndh none\nverb 3\nconnect-retry 1 1\n$LINES", lines)
	s.Process = StartIn(tb, s.Dir, "openvpn", "--config", config).AwaitOutput("Listening for incoming")
	s.Reload = []string{"sh", "-c", fmt.Sprint("kill -HUP ", s.Cmd.Process.Pid)}
	return s
}

// OpenVPNClient connects, and prints the serial of each certificate that the server presents.
func (s *Server) OpenVPNClient(tb testing.TB, ca, identity string) *Process {
	tb.Helper()
	script := Write(tb, filepath.Join(s.Dir, "show"), "echo serial=$tls_serial_hex_0 | tr -d :\n")
	return Start(tb, Need(tb, "openvpn"), "--dev", "null", "--tls-client", "--remote", "127.0.0.1", Port(s.Address), "tcp4-client", "--nobind", "--connect-retry", "1", "1",
		"--ca", ca, "--cert", identity, "--key", identity, "--script-security", "2", "--tls-verify", "/bin/sh "+script)
}

// Isolated prepares a shell script that runs with mounts of its own, and with the other unshare flags.
func Isolated(tb testing.TB, flags, script string, args ...string) *exec.Cmd {
	tb.Helper()
	NeedRoot(tb)
	unshare := Need(tb, "unshare")
	if Start(tb, unshare, "-m"+flags, "true").Wait() != 0 {
		Missing(tb, "this machine allows no namespaces")
	}
	return exec.Command(unshare, append([]string{"-m" + flags, "sh", "-ec", script, "sh"}, args...)...)
}
