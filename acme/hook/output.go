package hook

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// output collects the end of what a command writes, where the reason for a failure usually is.
type output struct {
	writeEnd *os.File // for the command
	readEnd  *os.File
	copied   chan error
	limit    int
	data     []byte
}

func collect(limit int) (*output, error) {
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	o := &output{writeEnd: writeEnd, readEnd: readEnd, copied: make(chan error, 1), limit: limit}
	go func() {
		_, err := io.Copy(o, readEnd)
		o.copied <- err
	}()
	return o, nil
}

func (o *output) Write(p []byte) (int, error) {
	o.data = append(o.data, p...)
	o.data = o.data[max(0, len(o.data)-o.limit):]
	return len(p), nil
}

// finish returns what was written. Call it once the command has ended.
func (o *output) finish() []byte {
	_ = o.writeEnd.Close()
	_ = o.readEnd.SetReadDeadline(time.Now().Add(lingerTime))
	if err := <-o.copied; errors.Is(err, os.ErrDeadlineExceeded) {
		discardRest(o.readEnd)
	} else {
		_ = o.readEnd.Close()
	}
	return o.data
}

// discardRest keeps a pipe open for a server that the command has left running. If the pipe were closed,
// the server would die of SIGPIPE at its next log line. The server may outlive this process, so the
// reading is left to a cat of its own, which ends when the server does.
func discardRest(pipe *os.File) {
	_ = pipe.SetReadDeadline(time.Time{})
	for _, program := range []string{"cat", "/bin/cat"} {
		cat := exec.Command(program)
		cat.Stdin, cat.Dir, cat.Env = pipe, "/", []string{}
		cat.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		if cat.Start() == nil {
			_ = pipe.Close()
			go func() { _ = cat.Wait() }()
			return
		}
	}
	// A container's image may have no cat. There the server ends with this process anyway.
	go func() {
		defer pipe.Close()
		_, _ = io.Copy(io.Discard, pipe)
	}()
}
