package sandbox

import (
	"strings"

	"github.com/certloop/certloop/internal/bounded"
)

const maxMountInfo = 4 << 20

// Own returns the folders of which systemd has given this process a private copy, or nil if there are none.
// A write there succeeds, and no server ever sees the file.
func Own() *Sandbox {
	mounts, _ := bounded.ReadFile("/proc/self/mountinfo", maxMountInfo)
	return fromMounts(string(mounts))
}

func fromMounts(mountInfo string) *Sandbox {
	s := new(Sandbox)
	for line := range strings.Lines(mountInfo) {
		fields := strings.Fields(line)
		if len(fields) < 5 {
			continue
		}
		source, folder := fields[3], strings.ReplaceAll(fields[4], `\040`, " ")
		if strings.Contains(source, "/systemd-private-") && strings.Contains(source, "-"+unitName+"-") {
			s.hidden = append(s.hidden, folder)
		} else if longestParent(s.hidden, folder) > 0 {
			s.writable = append(s.writable, folder) // mounted over the copy, as by BindPaths
		}
	}
	if s.hidden == nil {
		return nil
	}
	return s
}
