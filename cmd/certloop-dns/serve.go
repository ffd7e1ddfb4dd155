package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/go-acme/lego/v4/challenge"
	legolog "github.com/go-acme/lego/v4/log"
	"github.com/go-acme/lego/v4/providers/dns"
)

// The protocol is one JSON object a line: a greeting, and then a reply to each request. Unknown fields are ignored.
// Its other end is in dnschallenge/publish.
const protocolVersion = 1

// The program ends when its input does, or at one of these limits.
const (
	firstRequestLimit = time.Minute   // certloop may only have wanted the greeting
	idleLimit         = 2 * time.Hour // between requests
	callLimit         = time.Hour     // for a provider's work; lego's calls cannot be cancelled
)

type greeting struct {
	Protocol       int    `json:"protocol"`
	Error          string `json:"error,omitempty"`
	Sequential     bool   `json:"sequential,omitempty"`      // the provider holds one record at a time
	PauseSeconds   int    `json:"pause_seconds,omitempty"`   // between those
	TimeoutSeconds int    `json:"timeout_seconds,omitempty"` // how long its name servers may take
}

type request struct {
	Action           string `json:"action"` // "present" or "cleanup"
	Domain           string `json:"domain"`
	KeyAuthorization string `json:"key_authorization"`
	Name             string `json:"name"` // of the record, after CNAMEs
	Zone             string `json:"zone"`
}

type reply struct {
	Error string `json:"error,omitempty"`
}

// serve runs one provider, whose credentials are in the environment.
func serve(name string) error {
	// Some providers print, and one would read. Neither may touch the protocol.
	in, out := os.Stdin, os.Stdout
	os.Stdin, os.Stdout = nil, os.Stderr
	// The first would write the token where certloop does not look, and the second would bypass the stand-in resolver.
	for _, variable := range []string{"LEGO_DISABLE_CNAME_SUPPORT", "LEGO_EXPERIMENTAL_DNS_TCP_ONLY"} {
		if err := os.Unsetenv(variable); err != nil {
			return err
		}
	}
	if err := defaultAWSRegion(name); err != nil {
		return err
	}
	resolver, err := startResolver()
	if err != nil {
		return err
	}
	defer resolver.Close()
	s := &session{resolver: resolver, limit: time.AfterFunc(callLimit, func() { os.Exit(1) })}
	legolog.Logger = log.New(&s.hidden, "", 0)
	return s.run(name, in, out)
}

type session struct {
	provider challenge.Provider
	resolver *standInResolver
	limit    *time.Timer
	hidden   hiddenFailure
}

func (s *session) run(name string, in io.Reader, out io.Writer) error {
	replies := json.NewEncoder(out)
	hello := s.open(name)
	if err := replies.Encode(hello); err != nil {
		return err
	}
	if hello.Error != "" {
		return errors.New("the provider could not be set up")
	}
	s.limit.Reset(firstRequestLimit)
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		s.limit.Reset(callLimit)
		var answer reply
		if err := s.handle(lines.Bytes()); err != nil {
			answer.Error = shorten(err)
		}
		if err := replies.Encode(answer); err != nil {
			return err
		}
		s.limit.Reset(idleLimit)
	}
	return lines.Err()
}

// shorten bounds an error, which may quote a whole page.
func shorten(err error) string {
	const longest = 8 << 10
	return err.Error()[:min(len(err.Error()), longest)]
}

func (s *session) open(name string) greeting {
	hello := greeting{Protocol: protocolVersion}
	_, err := describe(name)
	if err == nil {
		err = survive(func() (err error) {
			s.provider, err = dns.NewDNSChallengeProviderByName(strings.ToLower(name))
			return err
		})
	}
	if err != nil {
		hello.Error = shorten(err)
		return hello
	}
	if sequential, ok := s.provider.(interface{ Sequential() time.Duration }); ok {
		hello.Sequential, hello.PauseSeconds = true, int(sequential.Sequential().Seconds())
	}
	if timed, ok := s.provider.(challenge.ProviderTimeout); ok {
		timeout, _ := timed.Timeout()
		hello.TimeoutSeconds = int(timeout.Seconds())
	}
	return hello
}

func (s *session) handle(line []byte) error {
	var r request
	if json.Unmarshal(line, &r) != nil || r.Domain == "" || r.Name == "" {
		return errors.New("expected a request with a domain and a name")
	}
	s.resolver.describe(r)
	token, _, _ := strings.Cut(r.KeyAuthorization, ".")
	switch r.Action {
	case "present":
		return survive(func() error { return s.provider.Present(r.Domain, token, r.KeyAuthorization) })
	case "cleanup":
		err := survive(func() error { return s.provider.CleanUp(r.Domain, token, r.KeyAuthorization) })
		return errors.Join(err, s.hidden.take())
	}
	return fmt.Errorf("unknown action %q", r.Action)
}

// survive turns a provider's panic into an error, so that the ids of its other records are not lost.
func survive(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the provider panicked: %v", cause)
		}
	}()
	return call()
}

// hiddenFailure reads lego's log, where some providers put a refused delete while they return no error.
// The rest of the log is dropped: it can hold credentials.
type hiddenFailure struct {
	mu  sync.Mutex
	err error
}

func (h *hiddenFailure) Write(line []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if strings.Contains(string(line), "failed to delete") {
		h.err = errors.New(strings.TrimSpace(string(line)))
	}
	return len(line), nil
}

func (h *hiddenFailure) take() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	err := h.err
	h.err = nil
	return err
}

// defaultAWSRegion lets Route 53, which has no regions, work without one being named: its SDK insists.
// A region that AWS's own configuration may hold, as for China, is left in force.
func defaultAWSRegion(provider string) error {
	if provider != "route53" || os.Getenv("AWS_REGION")+os.Getenv("AWS_DEFAULT_REGION")+os.Getenv("AWS_CONFIG_FILE") != "" {
		return nil
	}
	home := os.Getenv("HOME")
	if self, err := user.Current(); err == nil && home == "" {
		home = self.HomeDir
	}
	if _, err := os.Stat(filepath.Join(home, ".aws", "config")); err == nil {
		return nil
	}
	return os.Setenv("AWS_REGION", "us-east-1")
}
