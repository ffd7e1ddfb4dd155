package hook

import (
	"bytes"
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

const (
	maxInterpreters = 4   // scripts that name scripts, as many as Linux follows
	maxFirstLine    = 256 // as much of a script as Linux reads
)

// Check returns the error that starting the command would meet, without running it. It looks at the folder,
// the program, a script's interpreter and a binary's loader. For sh -c and for env, it also looks for the
// program that those would start first. An empty command passes.
//
// The error names the path, and errors.Is finds the system's cause in it.
func (c Command) Check() error {
	if len(c.Args) == 0 {
		return nil
	}
	if c.Dir != "" {
		// The dot needs what entering the folder does.
		if _, err := os.Stat(c.Dir + "/."); err != nil {
			return fmt.Errorf("%s: its folder %s: %w", c.Args[0], c.Dir, errors.Unwrap(err))
		}
	}
	return c.check(c.Args, 0)
}

// check is for a program with its arguments, which depth others would start in turn.
func (c Command) check(args []string, depth int) error {
	path, err := c.find(args[0])
	if err == nil && depth > maxInterpreters {
		err = syscall.ELOOP
	}
	if err == nil {
		err = c.checkFormat(path, depth)
	}
	if err == nil {
		err = c.checkWrapped(args, depth)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	return nil
}

// find returns the path of a program that this process may execute.
func (c Command) find(program string) (string, error) {
	if strings.Contains(program, "/") {
		program = c.path(program)
	}
	path, err := exec.LookPath(program)
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return "", fmt.Errorf("not in PATH (%s): %w", os.Getenv("PATH"), notFoundError{})
	case errors.Is(err, os.ErrPermission):
		return "", fmt.Errorf("%w\n  it needs chmod +x, and a file system that is not mounted noexec", syscall.EACCES)
	case err != nil:
		return "", errors.Unwrap(err)
	}
	return path, nil
}

// notFoundError is both exec's error for a missing program and the system's.
type notFoundError struct{}

func (notFoundError) Error() string   { return "no such program" }
func (notFoundError) Unwrap() []error { return []error{exec.ErrNotFound, syscall.ENOENT} }

// path returns a file's path as the command would understand it.
func (c Command) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	path, _ := filepath.Abs(filepath.Join(c.Dir, name))
	return path
}

// checkFormat fails if the system would not know how to run a file.
func (c Command) checkFormat(path string, depth int) error {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return syscall.EACCES
	}
	f, err := os.Open(path)
	if err != nil {
		return nil // a binary may be executable without being readable
	}
	defer f.Close()
	start, err := io.ReadAll(io.LimitReader(f, maxFirstLine))
	switch {
	case err != nil:
		return err
	case bytes.HasPrefix(start, []byte("#!")):
		line, _, _ := strings.Cut(string(start[2:]), "\n")
		return c.checkInterpreter(line, depth)
	case bytes.HasPrefix(start, []byte(elf.ELFMAG)):
		return checkLoader(f)
	case bytes.IndexByte(start, 0) < 0:
		return fmt.Errorf("%w\n  a script must begin with a line such as #!/bin/sh, with nothing before it", syscall.ENOEXEC)
	}
	return nil // a binary for another system than Linux
}

func (c Command) checkInterpreter(line string, depth int) error {
	args := strings.Fields(line)
	switch {
	case strings.HasSuffix(line, "\r"):
		return fmt.Errorf("its first line ends in a carriage return: %w\n  save it with Unix line endings", syscall.ENOENT)
	case len(args) == 0:
		return fmt.Errorf("its first line names no interpreter: %w", syscall.ENOEXEC)
	}
	args[0] = c.path(args[0]) // the system does not search PATH for an interpreter
	if err := c.check(args, depth+1); err != nil {
		return fmt.Errorf("its interpreter %w", err)
	}
	return nil
}

// checkLoader finds a binary that was built for another C library, as happens when one is copied into a container.
func checkLoader(f *os.File) error {
	binary, err := elf.NewFile(f)
	if err != nil {
		return fmt.Errorf("it is damaged: %w", syscall.ENOEXEC)
	}
	for _, segment := range binary.Progs {
		if segment.Type != elf.PT_INTERP {
			continue
		}
		name, _ := io.ReadAll(io.LimitReader(segment.Open(), 4096))
		loader := strings.TrimRight(string(name), "\x00")
		if _, err := os.Stat(loader); err != nil {
			return fmt.Errorf("its loader %s: %w", loader, errors.Unwrap(err))
		}
	}
	return nil
}

// checkWrapped looks at what env or a shell would start, where that is plain from the arguments.
func (c Command) checkWrapped(args []string, depth int) error {
	program, rest := filepath.Base(args[0]), args[1:]
	switch {
	case program == "env":
		for len(rest) > 0 && (rest[0] == "-S" || strings.Contains(rest[0], "=") && !strings.HasPrefix(rest[0], "PATH=")) {
			rest = rest[1:]
		}
		if len(rest) > 0 && isPlainWord(rest[0]) {
			return c.check(rest, depth+1)
		}
	case isShell(program) && len(rest) > 1 && slices.Contains([]string{"-c", "-ec"}, rest[0]):
		return c.checkScript(args[0], rest[1], depth)
	case isShell(program) && len(rest) > 0 && strings.Contains(rest[0], "/"):
		_, err := os.Stat(c.path(rest[0]))
		return err
	}
	return nil
}

// checkScript looks for the first command of a shell's one-line script.
func (c Command) checkScript(shell, script string, depth int) error {
	words := strings.Fields(script)
	// With || the first command may be meant to fail, and with ( it may be the name of a new function.
	if len(words) == 0 || strings.Contains(script, "||") || strings.Contains(script, "(") {
		return nil
	}
	first := strings.TrimRight(words[0], ";&")
	if !isPlainWord(first) {
		return nil
	}
	err := c.check([]string{first}, depth+1)
	if errors.Is(err, syscall.ENOEXEC) {
		return nil // a shell runs a script without a first line itself
	}
	if errors.Is(err, exec.ErrNotFound) {
		// Only the shell knows its keywords and built-in commands.
		ask := Command{Args: []string{shell, "-c", `command -v "$1"`, shell, first}, Dir: c.Dir}
		if ask.Run(context.Background()) == nil {
			return nil
		}
	}
	return err
}

// isPlainWord reports whether a word is neither an option nor anything that a shell would expand.
func isPlainWord(word string) bool {
	return regexp.MustCompile(`^[\w./][\w./+-]*$`).MatchString(word)
}
