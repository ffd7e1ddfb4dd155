package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"
)

type printer struct {
	mu sync.Mutex
	w  io.Writer
}

func (p *printer) printf(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintf(p.w, format, args...)
}

// stepHandler shows the agent's own log as a table of steps and timings.
type stepHandler struct{ out *printer }

func (h stepHandler) Enabled(_ context.Context, l slog.Level) bool { return l >= slog.LevelInfo }
func (h stepHandler) WithAttrs([]slog.Attr) slog.Handler           { return h }
func (h stepHandler) WithGroup(string) slog.Handler                { return h }

func (h stepHandler) Handle(_ context.Context, r slog.Record) error {
	var step, took, detail string
	for a := range r.Attrs {
		switch a.Key {
		case "step":
			step = fmt.Sprintf("step %2s", a.Value)
		case "took":
			took = milliseconds(a.Value.Duration())
		case "reason", "error", "installation", "serial", "tokens":
			detail = ": " + a.Value.String()
		}
	}
	h.out.printf("   %-7s %9s  %s%s\n", step, took, r.Message, detail)
	return nil
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.1f ms", d.Seconds()*1000) }
