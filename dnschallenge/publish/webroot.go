package publish

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Webroot answers http-01 through a running web server. Each token goes into all of its folders.
type Webroot []string

// Publish writes the files. A folder that is missing is a mistake, and is not created.
func (w Webroot) Publish(_ context.Context, tokens []state.Token) error {
	for _, root := range w {
		if _, err := os.Stat(root); err != nil {
			return fmt.Errorf("webroot: %w", err)
		}
		if err := durable.MkdirAll(filepath.Join(root, challengePath), 0o755); err != nil {
			return err
		}
		for _, t := range tokens {
			if err := durable.WriteFile(filepath.Join(root, challengePath, fileName(t)), []byte(t.KeyAuthorization), 0o644); err != nil {
				return err
			}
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
