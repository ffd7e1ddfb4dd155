package state

import (
	"crypto/sha256"
	"fmt"
	"time"
)

// Installation is the device's identity at its token service.
type Installation struct {
	Secret string `json:"secret"`
	ID     string `json:"id,omitempty"`
	Name   string `json:"name,omitempty"`  // empty until the service has confirmed the enrolment
	Error  string `json:"error,omitempty"` // why the last try to enrol failed

	NextSecret string `json:"next_secret,omitempty"` // during a rotation, when the service may know either
	Addressed  bool   `json:"addressed,omitempty"`   // the service may hold addresses for it
}

func (i *Installation) complete() bool { return i.Secret != "" && (i.ID == "") == (i.Name == "") }

// Installation reads the enrolment.
func (d *Dir) Installation() (Installation, error) {
	var i Installation
	_, err := readJSON(d.InstallationFile(), &i, restoreHint+", or move it away to enrol again under a new name")
	return i, err
}

// SaveInstallation replaces the enrolment.
func (d *Dir) SaveInstallation(i Installation) error { return d.writeJSON(d.InstallationFile(), &i) }

// InstallationFile is the path of the enrolment, for messages.
func (d *Dir) InstallationFile() string { return d.path("installation.json") }

type clock struct {
	OffsetSeconds *int64 `json:"offset_seconds"`
}

func (c *clock) complete() bool { return c.OffsetSeconds != nil }

// ClockOffset is what must be added to the device's clock to get the CA's.
func (d *Dir) ClockOffset() (time.Duration, error) {
	var c clock
	if found, err := readJSON(d.path("clock.json"), &c, rebuildHint); !found {
		return 0, err
	}
	return time.Duration(*c.OffsetSeconds) * time.Second, nil
}

// SaveClockOffset replaces the offset.
func (d *Dir) SaveClockOffset(offset time.Duration) error {
	if offset == 0 {
		return d.remove(d.path("clock.json"))
	}
	return d.writeJSON(d.path("clock.json"), &clock{new(int64(offset / time.Second))})
}

// Bundle returns what the readers of the CRL bundle at path were last told.
func (d *Dir) Bundle(path string) (Deployment, error) { return readDeployment(d.bundleFile(path)) }

// SaveBundle replaces that.
func (d *Dir) SaveBundle(path string, told Deployment) error {
	return d.writeJSON(d.bundleFile(path), &told)
}

func (d *Dir) bundleFile(path string) string {
	sum := sha256.Sum256([]byte(path))
	return d.path("bundles", fmt.Sprintf("%x.json", sum[:8]))
}
