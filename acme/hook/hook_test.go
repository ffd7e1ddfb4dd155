package hook

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// The server waits for a word on a pipe, logs more than a pipe holds, and then says that it has lived.
const server = `(read word < go; i=0; while [ $i -lt 2000 ]; do printf '%099d\n' $i; echo line >&2; i=$((i+1)); done; : > lived) &`

func TestAServerInTheBackgroundLives(t *testing.T) {
	if dir := os.Getenv("CERTLOOP_TEST_START_SERVER"); dir != "" {
		h.Check(t, Command{Args: []string{"/bin/sh", "-c", server}, Dir: dir}.Run(t.Context()))
		return
	}
	for name, start := range map[string]func(*testing.T, string){
		"after certloop has ended": func(t *testing.T, dir string) {
			t.Setenv("CERTLOOP_TEST_START_SERVER", dir)
			h.Start(t, os.Args[0], "-test.run=^TestAServerInTheBackgroundLives$").Expect(0)
		},
		"after a failure": func(t *testing.T, dir string) {
			h.Fails(t, Command{Args: []string{"sh", "-c", server + " echo why >&2; exit 3"}, Dir: dir}.Run(t.Context()), "exit status 3: why")
		},
		"after a result": func(t *testing.T, dir string) {
			result, err := Command{Args: []string{"sh", "-c", "cat; " + server}, Dir: dir}.Pipe(t.Context(), []byte("input"))
			h.Check(t, err)
			h.Equal(t, "the result", string(result), "input")
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			h.Check(t, syscall.Mkfifo(filepath.Join(dir, "go"), 0o600))
			start(t, dir)
			h.Write(t, filepath.Join(dir, "go"), "now\n")
			h.Eventually(t, "the server's last line", func() error {
				_, err := os.Stat(filepath.Join(dir, "lived"))
				return err
			})
		})
	}
}

func TestCheckAgreesWithRun(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"good":      "#!/bin/sh\n: > ran\n",
		"by-env":    "#!/usr/bin/env sh\n",
		"plain":     "true\n",
		"marked":    "\ufeff#!/bin/sh\n",
		"windows":   "#!/bin/sh\r\ntrue\r\n",
		"no-python": "#!/no/python\n",
		"no-env":    "#!/usr/bin/env no-such-program\n",
		"no-path":   "#!sh\n",
		"itself":    "#!./itself\n",
		"damaged":   "\x7fELF\x00",
	} {
		h.Check(t, os.Chmod(h.Write(t, filepath.Join(dir, name), content), 0o755))
	}
	h.Write(t, filepath.Join(dir, "data"), "#!/bin/sh\n")
	for _, test := range []struct {
		command string // its arguments, with commas between
		cause   error
		text    string
	}{
		{"./good", nil, ""},
		{"./by-env", nil, ""},
		{"true", nil, ""},
		{"env,A=b,./good", nil, ""},
		{"sh,./data", nil, ""},
		{"sh,-c,./plain", nil, ""},
		{"sh,-c,cd /; true", nil, ""},
		{"sh,-c,if true; then :; fi", nil, ""},
		{"sh,-c,A=b true", nil, ""},
		{"sh,-c,no-such-program || true", nil, ""},
		{"no-such-program", syscall.ENOENT, "not in PATH"},
		{"./missing", syscall.ENOENT, "./missing"},
		{"./data", syscall.EACCES, "chmod +x"},
		{"./", syscall.EISDIR, ""},
		{"./plain", syscall.ENOEXEC, "#!/bin/sh"},
		{"./marked", syscall.ENOEXEC, "nothing before it"},
		{"./windows", syscall.ENOENT, "carriage return"},
		{"./no-python", syscall.ENOENT, "its interpreter /no/python"},
		{"./no-env", syscall.ENOENT, "no-such-program"},
		{"./no-path", syscall.ENOENT, "its interpreter"},
		{"./itself", syscall.ELOOP, ""},
		{"./damaged", syscall.ENOEXEC, "damaged"},
		{"env,A=b,no-such-program", syscall.ENOENT, "no-such-program"},
		{"sh,./missing", syscall.ENOENT, "missing"},
		{"sh,-c,no-such-program reload", syscall.ENOENT, "no-such-program"},
		{"sh,-c,./data &&:", syscall.EACCES, "./data"},
	} {
		c := Command{Args: strings.Split(test.command, ","), Dir: dir}
		h.Check(t, os.RemoveAll(filepath.Join(dir, "ran")))
		err := c.Check()
		h.Equal(t, fmt.Sprintf("%s: %v in %v", test.command, test.cause, err), errors.Is(err, test.cause), true)
		h.Contains(t, fmt.Sprint(err), test.text)
		_, notRun := os.Stat(filepath.Join(dir, "ran"))
		h.Equal(t, test.command+" was left alone", notRun != nil, true)
		h.Equal(t, test.command+" runs", c.Run(t.Context()) == nil, err == nil)
	}
	h.Check(t, Command{}.Check())
	h.Fails(t, Command{Args: []string{"true"}, Dir: filepath.Join(dir, "gone")}.Check(), "its folder", "gone")
}

func TestCheckFindsAMissingLoader(t *testing.T) {
	binary := string(h.Read(t, "/bin/sh"))
	if !strings.Contains(binary, "/ld-") {
		t.Skip("/bin/sh is not a dynamically linked Linux program")
	}
	path := h.Write(t, filepath.Join(t.TempDir(), "foreign"), strings.Replace(binary, "/ld-", "/no-", 1))
	h.Check(t, os.Chmod(path, 0o755))
	h.Fails(t, Command{Args: []string{path}}.Check(), "its loader", "/no-")
}
