package control

import (
	"context"
	"log/slog"
	"slices"
	"sync"
)

// warnings are what the agent has logged with a command's context, for the person who sent the command.
type warnings struct {
	mu    sync.Mutex
	lines []string
}

type warningsKey struct{}

func collectWarnings(ctx context.Context) (context.Context, *warnings) {
	w := new(warnings)
	return context.WithValue(ctx, warningsKey{}, w), w
}

func (w *warnings) all() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.lines)
}

// ShareWarnings returns a logger for a daemon, which also passes a command's warnings to its sender.
func ShareWarnings(log *slog.Logger) *slog.Logger { return slog.New(sharingHandler{log.Handler()}) }

type sharingHandler struct{ slog.Handler }

func (h sharingHandler) Handle(ctx context.Context, record slog.Record) error {
	if w, ok := ctx.Value(warningsKey{}).(*warnings); ok && record.Level == slog.LevelWarn {
		w.mu.Lock()
		w.lines = append(w.lines, record.Message)
		w.mu.Unlock()
	}
	return h.Handler.Handle(ctx, record)
}

func (h sharingHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return sharingHandler{h.Handler.WithAttrs(attrs)}
}
