package db

import (
	"context"
	"crypto/tls"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/certloop/certloop/internal/wait"
)

const (
	pingInterval = time.Second
	silenceLimit = 3 * time.Second // a server that says nothing to a ping for this long is taken to be gone

	// New connections notice that a name now leads to another server, even if the old one still answers.
	connectionLifetime = 30 * time.Second
	connectionIdleTime = 10 * time.Second
)

// connector makes a Store's connections to PostgreSQL, and keeps them all at one live server.
// It is a driver.Connector.
type connector struct {
	config *pgx.ConnConfig
	pooled atomic.Bool // a pooler such as PgBouncer is in between

	mu      sync.Mutex
	sockets map[*socket]bool // of the open connections
	server  serverMark       // that they lead to
	host    string           // the one of the URL's hosts that answered last
}

// serverMark differs between two servers, and after a restart.
type serverMark struct {
	started  int64
	database uint32
}

func newConnector(config *pgx.ConnConfig) *connector {
	severalHosts := slices.ContainsFunc(config.Fallbacks, func(f *pgconn.FallbackConfig) bool {
		return f.Host != config.Host || f.Port != config.Port
	})
	if severalHosts && config.ValidateConnect == nil {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	return &connector{config: config, sockets: map[*socket]bool{}}
}

func (c *connector) newPool(size int) *pool {
	p := newPool(sql.OpenDB(c), size)
	p.postgres = true
	p.db.SetConnMaxLifetime(connectionLifetime)
	p.db.SetConnMaxIdleTime(connectionIdleTime)
	return p
}

func (c *connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

// Connect opens a connection for a pool.
func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.connectOnce(ctx)
	if errors.Is(err, errPoolerFound) {
		return c.connectOnce(ctx)
	}
	return conn, err
}

func (c *connector) connectOnce(ctx context.Context) (driver.Conn, error) {
	// database/sql would ping an idle connection for as long as the caller cares to wait.
	noPing := func(context.Context, stdlib.ShouldPingParams) bool { return false }
	return stdlib.GetConnector(*c.nextConfig(),
		stdlib.OptionAfterConnect(c.admit),
		stdlib.OptionShouldPing(noPing),
		stdlib.OptionResetSession(c.checkBeforeReuse),
	).Connect(ctx)
}

// connect opens a connection that is in no pool.
func (c *connector) connect(ctx context.Context) (*pgx.Conn, error) {
	conn, err := pgx.ConnectConfig(ctx, c.nextConfig())
	if err != nil {
		return nil, err
	}
	return conn, c.admit(ctx, conn)
}

// nextConfig puts the host that answered last first, so that a dead one before it in the URL costs no time.
func (c *connector) nextConfig() *pgx.ConnConfig {
	config := c.config.Copy()
	if c.pooled.Load() {
		// A pooler may run each statement in another session, which lacks what was prepared by name.
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	c.mu.Lock()
	last := c.host
	c.mu.Unlock()
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	var preferred, others []*pgconn.FallbackConfig
	for _, host := range append([]*pgconn.FallbackConfig{first}, config.Fallbacks...) {
		if hostAndPort(host.Host, host.Port) == last {
			preferred = append(preferred, host)
		} else {
			others = append(others, host)
		}
	}
	hosts := slices.Concat(preferred, others)
	config.Host, config.Port, config.TLSConfig = hosts[0].Host, hosts[0].Port, hosts[0].TLSConfig
	config.Fallbacks = hosts[1:]
	c.noteHosts(config)
	return config
}

// noteHosts makes config remember which host each address is of, and mark its sockets with that.
func (c *connector) noteHosts(config *pgx.ConnConfig) {
	hostOf := map[string]string{}
	config.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		addresses, err := c.config.LookupFunc(ctx, host)
		for _, address := range addresses {
			hostOf[address] = host
		}
		return addresses, err
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := c.config.DialFunc(ctx, network, address)
		if err != nil {
			return nil, err
		}
		ip, port, _ := net.SplitHostPort(address)
		return &socket{Conn: conn, owner: c, host: net.JoinHostPort(hostOf[ip], port)}, nil
	}
}

func hostAndPort(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

// socket is the network connection under a PostgreSQL connection.
type socket struct {
	net.Conn
	owner *connector
	host  string
	used  time.Time // when the pool last handed it out

	ended atomic.Pointer[string] // why the connector has closed it
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	return n, s.explain(err)
}

func (s *socket) Write(p []byte) (int, error) {
	n, err := s.Conn.Write(p)
	return n, s.explain(err)
}

// explain adds the cause to an error that would only say that the connection is closed.
func (s *socket) explain(err error) error {
	if why := s.ended.Load(); err != nil && why != nil {
		return fmt.Errorf("%s: %w", *why, err)
	}
	return err
}

func (s *socket) Close() error {
	s.owner.mu.Lock()
	delete(s.owner.sockets, s)
	s.owner.mu.Unlock()
	return s.Conn.Close()
}

func socketOf(conn *pgx.Conn) *socket {
	raw := conn.PgConn().Conn()
	if secure, ok := raw.(*tls.Conn); ok {
		raw = secure.NetConn()
	}
	return raw.(*socket)
}

var errPoolerFound = errors.New("the connection leads to a pooler")

// admit prepares a new connection, or closes it. If it leads to another server than the older ones, it ends those:
// a node must not write to one server and read from another.
func (c *connector) admit(ctx context.Context, conn *pgx.Conn) (err error) {
	defer func() {
		if err != nil {
			hangUp(conn)
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, c.config.ConnectTimeout)
	defer cancel()
	var pid uint32
	var server serverMark
	err = conn.QueryRow(ctx, `SELECT pg_backend_pid(), CAST(extract(epoch FROM pg_postmaster_start_time()) * 1e6 AS BIGINT), oid
		FROM pg_database WHERE datname = current_database()`, pgx.QueryExecModeExec).Scan(&pid, &server.started, &server.database)
	if err != nil {
		return err
	}
	// A pooler makes up the process id that it tells a client at the start.
	pooled := pid != conn.PgConn().PID()
	if pooled && conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheDescribe {
		c.pooled.Store(true)
		return errPoolerFound
	}
	if !pooled {
		// Every call has its own deadline, and the pools end idle connections themselves.
		_, err = conn.Exec(ctx, `SELECT set_config(name, '0', FALSE) FROM pg_settings
			WHERE name IN ('statement_timeout', 'lock_timeout', 'idle_session_timeout', 'transaction_timeout') AND setting <> '0'`)
		if err != nil {
			return err
		}
	}
	s := socketOf(conn)
	s.used = time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if server != c.server {
		c.closeSockets("the database's address leads to another server now")
	}
	c.server, c.host, c.sockets[s] = server, s.host, true
	return nil
}

// closeSockets fails whatever runs on the open connections. The caller holds the lock.
func (c *connector) closeSockets(why string) {
	for s := range c.sockets {
		s.ended.Store(&why)
		_ = s.Conn.Close()
	}
	clear(c.sockets)
}

// checkBeforeReuse makes the pool take another connection in place of one that is dead.
func (c *connector) checkBeforeReuse(ctx context.Context, conn *pgx.Conn) error {
	s := socketOf(conn)
	c.mu.Lock()
	open := c.sockets[s]
	c.mu.Unlock()
	if !open || time.Since(s.used) > pingInterval && ping(ctx, conn) != nil {
		return driver.ErrBadConn
	}
	s.used = time.Now()
	return nil
}

func ping(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, silenceLimit)
	defer cancel()
	return conn.Ping(ctx)
}

// hangUp closes conn without waiting for a server that may be gone.
func hangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	_ = conn.Close(ctx)
}

// watchdog ends all connections when the server falls silent, as it does when its address has moved. A slow statement
// cannot be told from a dead connection, so the watchdog pings on a connection of its own.
func (c *connector) watchdog(ctx context.Context) {
	if c.pooled.Load() {
		_ = wait.For(ctx, pingInterval) // a short command then takes none of the pooler's sessions for this
	}
	for ctx.Err() == nil {
		conn, err := c.connect(ctx)
		if errors.Is(err, errPoolerFound) {
			continue
		}
		if err == nil {
			for err == nil && wait.For(ctx, pingInterval) == nil {
				err = ping(ctx, conn)
			}
			hangUp(conn)
			if pgconn.Timeout(err) && ctx.Err() == nil {
				c.mu.Lock()
				c.closeSockets("the database has fallen silent")
				c.mu.Unlock()
			}
			continue
		}
		_ = wait.For(ctx, pingInterval) // the pools report why
	}
}
