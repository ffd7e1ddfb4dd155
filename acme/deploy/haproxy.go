package deploy

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
)

const haproxyTimeout = 15 * time.Second

// updateHAProxy swaps the certificate or its staple in the running process. The files are for its next start.
func (w Work) updateHAProxy(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, haproxyTimeout)
	defer cancel()
	staple := base64.StdEncoding.EncodeToString(w.material.Staple)
	// This works only where HAProxy has had a response for the certificate before.
	if w.StapleOnly && staple != "" && w.tellHAProxy(ctx, "set ssl ocsp-response <<\n"+staple+"\n", "updated") == nil {
		return nil
	}
	i := slices.IndexFunc(w.target.Outputs, func(o Output) bool { return o.Content == Combined })
	if i < 0 || strings.ContainsAny(w.target.Outputs[i].Path, " \t\n;\\") {
		return errors.New("HAProxy's socket needs a combined output, at a path without spaces or semicolons")
	}
	files, err := w.target.Outputs[i].files(w.material)
	if err != nil {
		return err
	}
	path := files[0].Path
	for n := 1; ; n++ {
		// One transaction can be open at a time, and another certificate's may be.
		err = w.tellHAProxy(ctx, fmt.Sprintf("set ssl cert %s <<\n%s", path, files[0].Data), "Transaction")
		if err == nil || !strings.Contains(err.Error(), "ongoing transaction") && !strings.Contains(err.Error(), "locked") ||
			wait.For(ctx, wait.Backoff(n, 10*time.Millisecond, time.Second)) != nil {
			break
		}
	}
	if err != nil {
		return err
	}
	if staple != "" {
		err = w.tellHAProxy(ctx, fmt.Sprintf("set ssl cert %s.ocsp <<\n%s\n", path, staple), "Transaction")
	}
	if err == nil {
		err = w.tellHAProxy(ctx, "commit ssl cert "+path, "Success")
	}
	if err != nil {
		_ = w.tellHAProxy(ctx, "abort ssl cert "+path, "") // the first error says more
	}
	return err
}

func (w Work) tellHAProxy(ctx context.Context, command, want string) error {
	conn, err := conns.DialUnix(ctx, w.target.HAProxySocket)
	if err != nil {
		return fmt.Errorf("HAProxy's socket: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var reply []byte
	if _, err = io.WriteString(conn, command+"\n"); err == nil {
		reply, err = bounded.ReadAll(conn, 64<<10)
	}
	if err == nil && !strings.Contains(string(reply), want) {
		// What it does not understand, it may repeat, and that may be the key.
		said, _, _ := strings.Cut(string(reply), "-----")
		err = errors.New(text.Line(said))
	}
	if err != nil {
		return fmt.Errorf("HAProxy's socket: %w", err)
	}
	return nil
}
