package state

import "time"

// Reported is what the device last told its token service, and what came of that.
type Reported struct {
	For     string    `json:"for"`              // a digest of the service and the secret, without which the rest means nothing
	Digest  string    `json:"digest"`           // of the report
	Next    time.Time `json:"next"`             // when to report although nothing has changed
	Refused time.Time `json:"refused,omitzero"` // since when the service has refused the secret
	Reason  string    `json:"reason,omitempty"` // that it last gave
}

func (r *Reported) complete() bool { return r.For != "" }

// Reported reads the record of the latest report. It is zero if there has been none.
func (d *Dir) Reported() (Reported, error) {
	var r Reported
	_, err := readJSON(d.path("report.json"), &r, rebuildHint)
	return r, err
}

// SaveReported replaces that record.
func (d *Dir) SaveReported(r Reported) error { return d.writeJSON(d.path("report.json"), &r) }
