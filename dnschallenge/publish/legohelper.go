package publish

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/certloop/certloop/internal/text"
)

// The protocol is one JSON object a line: a greeting, and then a reply to each request.
// Its other end is in cmd/certloop-dns, a module that shares no code with this one.
const (
	helperName     = "certloop-dns"
	helperProtocol = 1

	helperStartLimit = 2 * time.Minute // some providers log in
	helperStopLimit  = 2 * time.Second
	maxHelperLine    = 128 << 10
	maxHelperOutput  = 8 << 10

	// A call that was given up on may take this long in all before the process is replaced.
	abandonedCallLimit = 15 * time.Minute
)

type greeting struct {
	Protocol       int    `json:"protocol"`
	Error          string `json:"error"`
	Sequential     bool   `json:"sequential"`
	PauseSeconds   int    `json:"pause_seconds"`
	TimeoutSeconds int    `json:"timeout_seconds"`
}

type helperRequest struct {
	Action           string `json:"action"`
	Domain           string `json:"domain"`
	KeyAuthorization string `json:"key_authorization"`
	Name             string `json:"name"`
	Zone             string `json:"zone"`
}

// helper is a running certloop-dns.
type helper struct {
	input   io.Closer
	send    *json.Encoder
	lines   chan []byte // closed once the process has ended
	kill    context.CancelFunc
	exited  chan struct{}
	secrets []string

	// These may be read after exited is closed.
	stderr lastOutput
	status error

	asked time.Time // when the request without a reply yet was sent; zero if there is none
}

func findHelper(configured string) (string, error) {
	if configured != "" {
		return configured, nil
	}
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), helperName)); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath(helperName)
	if err != nil {
		return "", errors.New("it is in the program " + helperName + ", which is not installed\n" +
			"  install the package certloop-dns (apt install ./certloop-dns_*.deb), or put that program beside certloop or on the PATH")
	}
	return path, nil
}

// startHelper returns once the provider is set up. Credentials go in the environment, which other users cannot read.
func startHelper(ctx context.Context, p *Lego) (*helper, greeting, error) {
	program, err := findHelper(p.Program)
	if err != nil {
		return nil, greeting{}, err
	}
	// The process outlives the call that starts it.
	life, kill := context.WithCancel(context.WithoutCancel(ctx))
	cmd := exec.CommandContext(life, program, "serve", p.Name)
	cmd.Dir = p.Dir
	cmd.Env = append(p.defaults(), cmd.Environ()...) // the last value of a variable counts
	for name, value := range p.Env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	// In a group of its own, it survives a Ctrl-C long enough to delete the tokens.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second
	h := &helper{lines: make(chan []byte, 1), kill: kill, exited: make(chan struct{}), secrets: secretsOf(p, cmd.Env)}
	if err := h.start(life, cmd); err != nil {
		kill()
		return nil, greeting{}, err
	}
	hello, err := h.greet(ctx, p.Name)
	if err != nil {
		h.stop()
		return nil, greeting{}, err
	}
	return h, hello, nil
}

func (h *helper) start(life context.Context, cmd *exec.Cmd) error {
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = &h.stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	h.input, h.send = input, json.NewEncoder(input)
	go func() {
		defer close(h.lines)
		defer close(h.exited)
		defer h.kill()
		lines := bufio.NewScanner(output)
		lines.Buffer(nil, maxHelperLine)
		for lines.Scan() {
			select {
			case h.lines <- []byte(lines.Text()):
			case <-life.Done():
			}
		}
		if lines.Err() != nil {
			h.kill()
		}
		h.status = cmd.Wait()
	}()
	return nil
}

func (h *helper) greet(ctx context.Context, provider string) (greeting, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, helperStartLimit, fmt.Errorf("%s is not ready after %s", helperName, helperStartLimit))
	defer cancel()
	var hello greeting
	line, err := h.receive(ctx)
	switch {
	case err != nil:
		return hello, err
	case json.Unmarshal(line, &hello) != nil || hello.Protocol != helperProtocol:
		return hello, fmt.Errorf("%s speaks another protocol: install the version that belongs to this certloop", helperName)
	case hello.Error != "":
		return hello, fmt.Errorf("%s\n  see: %s help %s", h.clean(hello.Error), helperName, provider)
	}
	return hello, nil
}

// call makes one request. If ctx ends first, the process is left to finish, since it may hold the ids of other records.
func (h *helper) call(ctx context.Context, request helperRequest) error {
	if err := h.finishAbandonedCall(ctx); err != nil {
		return err
	}
	h.asked = time.Now()
	if err := h.send.Encode(request); err != nil {
		h.kill() // receive says why it has gone
	}
	line, err := h.receive(ctx)
	if err != nil {
		return err
	}
	h.asked = time.Time{}
	var reply struct{ Error string }
	if json.Unmarshal(line, &reply) != nil {
		h.stop()
		return errors.New(helperName + " sent something that is no reply")
	}
	if reply.Error != "" {
		return errors.New(h.clean(reply.Error))
	}
	return nil
}

func (h *helper) finishAbandonedCall(ctx context.Context) error {
	if h.asked.IsZero() {
		return context.Cause(ctx)
	}
	overdue := time.AfterFunc(max(time.Until(h.asked.Add(abandonedCallLimit)), time.Second), h.kill)
	defer overdue.Stop()
	if _, err := h.receive(ctx); err != nil {
		return fmt.Errorf("wait for an earlier call: %w", err)
	}
	h.asked = time.Time{}
	return nil
}

func (h *helper) receive(ctx context.Context) ([]byte, error) {
	select {
	case line, open := <-h.lines:
		if open {
			return line, nil
		}
		return nil, fmt.Errorf("%s ended without a reply (%s)", helperName, h.lastWords())
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (h *helper) lastWords() string {
	status := "exit status 0"
	if h.status != nil {
		status = h.status.Error()
	}
	if said := h.clean(h.stderr.String()); said != "" {
		return status + ": " + said
	}
	return status
}

// clean makes the provider's words fit for a log.
func (h *helper) clean(said string) string {
	return text.Line(authorization.ReplaceAllString(redact(said, h.secrets...), "$1 [secret]"))
}

func (h *helper) hasExited() bool {
	select {
	case <-h.exited:
		return true
	default:
		return false
	}
}

// stop closes the process's input, at which it ends, and waits for that.
func (h *helper) stop() {
	_ = h.input.Close() // it fails only if the process has gone already
	slow := time.AfterFunc(helperStopLimit, h.kill)
	defer slow.Stop()
	<-h.exited
}

// lastOutput keeps the last whole lines that are written to it. Half a line might hold half a secret, which redact would miss.
type lastOutput struct {
	data []byte
	cut  bool
}

func (l *lastOutput) Write(p []byte) (int, error) {
	l.data = append(l.data, p...)
	if excess := len(l.data) - maxHelperOutput; excess > 0 {
		l.data, l.cut = l.data[excess:], true
	}
	return len(p), nil
}

func (l *lastOutput) String() string {
	if !l.cut {
		return string(l.data)
	}
	_, whole, _ := strings.Cut(string(l.data), "\n")
	return whole
}
