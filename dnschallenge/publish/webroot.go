package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Webroot answers http-01 through a running web server. Each token goes into all of its folders.
type Webroot []string

// Publish writes the files. A folder that is missing is a mistake, and is not created.
func (w Webroot) Publish(_ context.Context, tokens []state.Token) error {
	return w.eachRoot(func(folder string) error {
		if err := durable.MkdirAll(folder, 0o755); err != nil {
			return err
		}
		for _, t := range tokens {
			if err := durable.WriteFile(filepath.Join(folder, fileName(t)), []byte(t.KeyAuthorization), 0o644); err != nil {
				return err
			}
		}
		return nil
	})
}

// Check proves that a file could be written into each folder, and leaves none.
func (w Webroot) Check(context.Context) error {
	return w.eachRoot(func(folder string) error {
		return durable.Output{Path: filepath.Join(folder, "probe"), Mode: 0o644}.Check()
	})
}

// eachRoot calls write with the challenge folder of each root, and adds advice to its error.
func (w Webroot) eachRoot(write func(folder string) error) error {
	for _, root := range w {
		if _, err := os.Stat(root); err != nil {
			return fmt.Errorf("webroot: %w\n  name the folder that the web server serves", err)
		}
		err := write(filepath.Join(root, challengePath))
		if errors.Is(err, syscall.EROFS) {
			return fmt.Errorf("webroot: %w\n  %s", err, durable.ReadOnlyAdvice(root))
		}
		if err != nil {
			return fmt.Errorf("webroot: %w", err)
		}
	}
	return nil
}

// Delete removes the files.
func (w Webroot) Delete(_ context.Context, tokens []state.Token) (err error) {
	for _, root := range w {
		for _, t := range tokens {
			if name := fileName(t); name != "" && text.IsBase64URL(name) {
				err = cmp.Or(err, durable.Remove(filepath.Join(root, challengePath, name)))
			}
		}
	}
	return err
}

// Advise says where the CA looks.
func (w Webroot) Advise(t state.Token) string {
	return fmt.Sprintf("make sure that http://%s%s serves the files under %s", t.Domain, challengePath, strings.Join(w, " or "))
}

// Challenges returns the one type that it answers.
func (Webroot) Challenges() []string { return []string{acme.HTTP01} }
