// Package prompt asks questions on a terminal, and checks each answer as it is given.
package prompt

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// Terminal is a person who can be asked.
type Terminal struct {
	in    *os.File
	lines *bufio.Reader
	out   io.Writer
}

// On returns the terminal that in reads from, or nil if in is no terminal.
func On(in io.Reader, out io.Writer) *Terminal {
	file, ok := in.(*os.File)
	if !ok || !term.IsTerminal(int(file.Fd())) {
		return nil
	}
	return &Terminal{in: file, lines: bufio.NewReader(file), out: out}
}

// Doubt is an objection that the person can overrule, by giving the same answer again.
type Doubt struct{ Err error }

func (d Doubt) Error() string { return d.Err.Error() }

// Question is something to ask.
type Question struct {
	Text    string
	Default string // stands for an empty answer
	Secret  bool   // the answer is not shown
	// Accept takes an answer, or says why the question must be asked again.
	Accept func(answer string) error
}

// Say prints a line.
func (t *Terminal) Say(format string, args ...any) { fmt.Fprintf(t.out, format+"\n", args...) }

// Ask asks until an answer is accepted.
func (t *Terminal) Ask(ctx context.Context, q Question) error {
	if q.Default != "" {
		q.Text += " [" + q.Default + "]"
	}
	var doubted string
	for {
		answer, err := t.read(ctx, q)
		if err != nil {
			return err
		}
		answer = cmp.Or(strings.TrimSpace(answer), q.Default)
		err = q.Accept(answer)
		_, isDoubt := errors.AsType[Doubt](err)
		if err == nil || isDoubt && answer == doubted {
			return nil
		}
		t.Say("  %s", err)
		if isDoubt {
			doubted = answer
			t.Say("  To keep this answer all the same, give it again.")
		}
	}
}

// Confirm asks for yes or no. fallback is "yes", "no", or empty if the person must choose.
func (t *Terminal) Confirm(ctx context.Context, text, fallback string) (yes bool, err error) {
	err = t.Ask(ctx, Question{Text: text + " (yes or no)", Default: fallback, Accept: func(answer string) (err error) {
		yes, err = YesOrNo(answer)
		return err
	}})
	return yes, err
}

// YesOrNo reads such an answer.
func YesOrNo(answer string) (bool, error) {
	switch strings.ToLower(answer) {
	case "y", "yes":
		return true, nil
	case "n", "no":
		return false, nil
	}
	return false, errors.New("expected yes or no")
}

// read returns when ctx ends too. A read from a terminal cannot be cancelled, so that one ends with the process.
func (t *Terminal) read(ctx context.Context, q Question) (string, error) {
	fd := int(t.in.Fd())
	saved, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	fmt.Fprintf(t.out, "%s: ", q.Text)
	var answer string
	done := make(chan error, 1)
	go func() {
		var err error
		answer, err = t.readLine(q.Secret)
		done <- err
	}()
	select {
	case <-ctx.Done():
		t.Say("")
		return "", errors.Join(errors.New("interrupted"), term.Restore(fd, saved))
	case err := <-done:
		if err != nil {
			t.Say("")
			return "", fmt.Errorf("no answer: %w", err)
		}
		return answer, nil
	}
}

func (t *Terminal) readLine(secret bool) (string, error) {
	if !secret {
		return t.lines.ReadString('\n')
	}
	answer, err := term.ReadPassword(int(t.in.Fd()))
	t.Say("")
	return string(answer), err
}
