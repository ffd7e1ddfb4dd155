// Package bounded reads whole streams and files up to a limit.
package bounded

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// TooLargeError reports input that went past its limit.
type TooLargeError struct{ Limit int64 }

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("larger than the limit of %d bytes", e.Limit)
}

// ReadAll reads r to its end, or fails after limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) { return ReadSized(r, 0, limit) }

// ReadSized is ReadAll for input that is said to have size bytes. If so, it is read without a copy.
func ReadSized(r io.Reader, size, limit int64) (data []byte, err error) {
	if size > limit {
		return nil, &TooLargeError{limit}
	}
	if r = io.LimitReader(r, limit+1); size > 0 {
		data = newBuffer(size + 1)
		n := 0
		for n < len(data) && err == nil {
			var more int
			more, err = r.Read(data[n:])
			n += more
		}
		if data = data[:n]; errors.Is(err, io.EOF) {
			return data, nil
		}
	}
	if err == nil {
		data, err = io.ReadAll(io.MultiReader(bytes.NewReader(data), r))
	}
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, &TooLargeError{limit}
	}
	return data, nil
}

// ReadFile reads a file of at most limit bytes. Its errors name the file.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, fmt.Errorf("%s is a folder, not a file", path)
	}
	data, err := ReadSized(f, info.Size(), limit)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return data, nil
}
