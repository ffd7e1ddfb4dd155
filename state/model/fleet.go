package model

import "time"

// State is the one word that sums up an installation.
type State string

// An installation has the first of these states that fits it.
const (
	StateDeleted  State = "deleted"  // only its name and history are left
	StateDisabled State = "disabled" // by an operator
	StateExpired  State = "expired"  // a certificate that it last reported has expired
	StateFailing  State = "failing"  // it has reported a fault
	StateExpiring State = "expiring" // a certificate should have been renewed by now
	StateSilent   State = "silent"   // it has stopped reporting or publishing
	StateOK       State = "ok"       // it has lately reported that all is well
	StateUnknown  State = "unknown"  // it has reported no certificate, or nothing since it was let back in
)

// States returns the states that are counted, those that need attention first.
func States() []State {
	return []State{StateExpired, StateFailing, StateExpiring, StateSilent, StateOK, StateUnknown, StateDisabled}
}

// Report is what a device says of itself. All of its text is the device's own.
type Report struct {
	Version      string                `json:"version"`
	Certificates []ReportedCertificate `json:"certificates"`
	Error        string                `json:"error,omitempty"` // a fault that is no certificate's
}

// ReportedCertificate is one certificate in a Report. A later agent may use other words than those given here.
type ReportedCertificate struct {
	Name      string    `json:"name"`
	Domains   []string  `json:"domains,omitempty"`
	OK        bool      `json:"ok"`    // as the device's own status has it
	State     string    `json:"state"` // valid, staging, missing, expired, revoked or damaged
	NotBefore time.Time `json:"not_before,omitzero"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	Issuer    string    `json:"issuer,omitempty"`
	Served    string    `json:"served"`    // yes, no or not checked
	Rehearsal string    `json:"rehearsal"` // passed, partly checked, failing, failed or not checked
	Error     string    `json:"error,omitempty"`
}

// Labels are an operator's notes on an installation, by key.
type Labels map[string]string

// Device is an installation as an operator sees it. A time that is not known is zero.
type Device struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"` // <id>.<zone>
	State     State     `json:"state"`
	Reason    string    `json:"reason,omitempty"` // for the state; it may quote the device
	Created   time.Time `json:"created,omitzero"`
	Code      string    `json:"code"` // the id of the code that it enrolled with
	AllowFrom []string  `json:"allow_from"`
	Labels    Labels    `json:"labels"`
	AcmeDNS   bool      `json:"acme_dns"` // it registered as an acme-dns client

	Version   string    `json:"version,omitempty"`
	Expires   time.Time `json:"expires,omitzero"` // the earliest among its certificates
	Reported  time.Time `json:"reported,omitzero"`
	Published time.Time `json:"published,omitzero"` // to within a minute
}

// DeviceDetails is all that is known of an installation.
type DeviceDetails struct {
	Device
	Certificates []ReportedCertificate `json:"certificates"`
	Spent        Spent                 `json:"spent"`
	History      []Event               `json:"history"` // newest first
}

// Event is a change to an installation or its name.
type Event struct {
	At     time.Time `json:"at"`
	Actor  string    `json:"actor"`
	Action string    `json:"action"`
	Detail string    `json:"detail,omitempty"`
}

// Filter selects a page of installations, in the order of their ids. All that is set must hold.
type Filter struct {
	State State
	// Each of these also finds installations whose State is a graver one. Expiring includes expired.
	Expiring, Failing, Silent bool

	Labels []string // each "key=value"
	Code   string   // a code's id
	Search string   // the start of an id, or a whole name, reported domain or label's value, in any case

	After string // the Next of the page before
	Limit int    // 0 means 50; at most 1,000
}

// Page is a part of a list of installations.
type Page struct {
	Devices []Device `json:"installations"`
	// Next is empty on the last page. The work for one page is limited, so where several broad conditions
	// have little in common, a page may be short or empty and still have a Next.
	Next string `json:"next,omitempty"`
}

// Summary is the state of the whole fleet.
type Summary struct {
	At        time.Time       `json:"at"`
	Total     int64           `json:"total"`
	States    map[State]int64 `json:"states"`    // has each of States
	Weeks     []Week          `json:"weeks"`     // 13, starting today in UTC
	Attention []Device        `json:"attention"` // up to 20, the most urgent first
	Budget    *BudgetUse      `json:"budget,omitempty"`
}

// Week counts the enabled installations whose earliest certificate expires in seven days from Start.
type Week struct {
	Start    time.Time `json:"start"`
	Expiries int64     `json:"expiries"`
}

// Budget limits the first issuances in any seven days. 0 means no limit.
type Budget struct {
	Zone         int `json:"zone"`
	Installation int `json:"installation"`
}

// BudgetUse says how much of a Budget is used.
type BudgetUse struct {
	Budget
	Used    int64 `json:"used"`    // first issuances in the last seven days
	Waiting int64 `json:"waiting"` // installations that have lately been told to wait
}

// Spent is what one installation has published. It is counted only while there is a Budget.
type Spent struct {
	FirstIssuances int64 `json:"first_issuances"` // in the last seven days
	Renewals       int64 `json:"renewals"`        // in the last day
	Probes         int64 `json:"probes"`          // in the last day
	Waiting        bool  `json:"waiting"`
}

// Edit changes an installation. What is unset stays as it is.
type Edit struct {
	SetLabels    Labels
	RemoveLabels []string  // keys
	ClearLabels  bool      // before SetLabels applies
	AllowFrom    *[]string // networks or addresses; an empty list allows all
}

// CodeRequest asks for an enrolment code.
type CodeRequest struct {
	Name   string        // the installation's id; empty for a random one
	Labels Labels        // for each installation that enrols with it
	Uses   int64         // 0 means 1, which is all that a code with a Name can have
	Life   time.Duration // 0 means seven days
	Reuse  bool          // the Name may be that of a deleted installation
}

// EnrolmentCode describes a code.
type EnrolmentCode struct {
	ID      string    `json:"id"`
	Code    string    `json:"code,omitempty"` // only when it has just been made
	State   string    `json:"state"`          // usable, used-up, expired or cancelled
	Uses    int64     `json:"uses"`
	Used    int64     `json:"used"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires"`
	Name    string    `json:"name,omitempty"` // the id that it gives
	Reclaim bool      `json:"reclaim"`        // it gives an existing installation a new secret
	Labels  Labels    `json:"labels"`
	Actor   string    `json:"actor,omitempty"` // who made it
}

// CodePage is a part of the list of codes, newest first.
type CodePage struct {
	Codes []EnrolmentCode `json:"codes"`
	Next  string          `json:"next,omitempty"` // empty on the last page
}
