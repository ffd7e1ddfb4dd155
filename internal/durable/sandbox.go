package durable

import (
	"strconv"
	"strings"
)

// ReadOnlyAdvice says what to do about a folder that is read-only, as systemd makes some for a service.
func ReadOnlyAdvice(folder string) string {
	if strings.ContainsAny(folder, " \t\"") {
		folder = strconv.Quote(folder)
	}
	return "if the service's sandbox is the cause, run systemctl edit certloop, put this under [Service], and restart it:\n  ReadWritePaths=" + folder
}
