package model

import "time"

// Identity tells databases apart, and the copies of one database.
type Identity struct {
	// ID is drawn when the database is created. Backups and replicas keep it.
	ID string `json:"id"`
	// Copy names the PostgreSQL cluster and the database in it. A replica keeps it, and a dump restored
	// elsewhere does not. It is empty if the server does not tell.
	Copy string `json:"copy,omitempty"`
	// Timeline is PostgreSQL's, which rises when a replica is promoted.
	Timeline int64 `json:"timeline,omitempty"`

	// Generation rises when an operator moves the name servers to this database.
	Generation int64 `json:"generation,omitempty"`
	// Replaces has the IDs that the name servers served before that, separated by spaces.
	Replaces string `json:"replaces,omitempty"`
}

// Description is a database's identity, and the stretch of its history that it keeps.
type Description struct {
	Identity       Identity
	Oldest, Latest int64 // revisions
}

// Rescue is what a name server has from a history that the database lacks.
type Rescue struct {
	Zone       string
	NameServer string
	Lost       Position // the name server's position; zero if that was in another database, and so is no rewind
	Tokens     []Record
	Age        time.Duration // since the name server was last up to date
}

// The kinds of Problem.
const (
	ProblemRefused   = "refused"   // the name server will not serve this database
	ProblemDuplicate = "duplicate" // two name servers run with one key
)

// Problem is a sender's note of something at a name server that an operator must mend.
type Problem struct {
	Receiver string // the name server's id, as in a Lease
	Name     string // its name for people
	Kind     string
	Detail   string

	// The ID and the Generation of the database that the name server serves.
	Serves     string
	Generation int64
}

// Digest sums up a set of records, whatever their order. It finds accidents, not forgeries.
// The sync protocol carries it, so it must stay as it is.
type Digest uint64

// Digest returns the record's share: a set's Digest is the sum of its records'.
func (r Record) Digest() Digest {
	// FNV-1a of the fields, each with a zero byte after it.
	const offset, prime = 14695981039346656037, 1099511628211
	sum := uint64(offset)
	for _, field := range [...]string{r.Name, r.Type, r.Value} {
		for i := range len(field) {
			sum = (sum ^ uint64(field[i])) * prime
		}
		sum *= prime
	}
	// Without this mixing, two records that swap their last bytes could leave the sum unchanged.
	sum = (sum ^ sum>>32) * 0x9e3779b97f4a7c15
	return Digest(sum ^ sum>>32)
}
