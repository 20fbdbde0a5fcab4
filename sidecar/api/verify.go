package api

import "time"

// Verification is the answer of POST /v1/verify.
type Verification struct {
	// Equal says that copies were compared, with no Problems, and that no
	// difference is left. Orphans do not count: every copy has the same ones.
	Equal bool `json:"equal"`
	// Members were compared with this node, which is among them. Unreached were
	// not: no link that carries one of the tables leads to them now.
	Members   []string        `json:"members"`
	Unreached []string        `json:"unreached"`
	Tables    []VerifiedTable `json:"tables"`
	// Differences and Orphans list the first hundred of each table. Tables counts them all.
	Differences []Difference `json:"differences"`
	Orphans     []Orphan     `json:"orphans"`
	// Problems say what could not be checked, and why.
	Problems []string `json:"problems"`
}

// VerifiedTable is the outcome for one table. A row counts once for each pair of
// neighbours between which it differs.
type VerifiedTable struct {
	Name string `json:"name"`
	Rows int64  `json:"rows"`
	// Peers are the nodes whose copies were compared.
	Peers []string `json:"peers"`
	// Differing rows still differ, and are not among the Repaired or the Parked.
	Differing int `json:"differing"`
	Repaired  int `json:"repaired"`
	Parked    int `json:"parked"`
	Orphans   int `json:"orphans"`
}

// Difference is a row that two nodes do not hold alike.
type Difference struct {
	Table string         `json:"table"`
	Key   Row            `json:"key"`
	Kind  DifferenceKind `json:"kind"`
	// Nodes are the two. The first is the one that lacks the row, or has parked it.
	Nodes   [2]string `json:"nodes"`
	Columns []string  `json:"columns,omitempty"`
	// Repaired says that both now have what node Kept had.
	Repaired bool   `json:"repaired,omitempty"`
	Kept     string `json:"kept,omitempty"`
	// Unmendable says why a repair cannot help.
	Unmendable string `json:"unmendable,omitempty"`
}

// DifferenceKind is the way in which a row differs.
type DifferenceKind string

// The kinds of difference.
const (
	ValuesDiffer DifferenceKind = "values"
	RowMissing   DifferenceKind = "missing"
	RowParked    DifferenceKind = "parked"
)

// Orphan is a row whose foreign key refers to no row.
type Orphan struct {
	Table string `json:"table"`
	Key   Row    `json:"key"`
	// Reference has the row's values that table Parent lacks.
	Reference Row    `json:"reference"`
	Parent    string `json:"parent"`
}

// Audit sums up a verification, whether it was asked for or scheduled.
type Audit struct {
	Time      time.Time `json:"time"` // when it ended
	Equal     bool      `json:"equal"`
	Differing int       `json:"differing"`
	Repaired  int       `json:"repaired"`
	Parked    int       `json:"parked"`
	Orphans   int       `json:"orphans"`
	Problems  []string  `json:"problems,omitempty"`
}
