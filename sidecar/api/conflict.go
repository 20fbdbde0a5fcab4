package api

import "time"

// Conflicts is one page of the answer of GET /v1/conflicts.
type Conflicts struct {
	Conflicts []Conflict `json:"conflicts"`
	Parked    []Parked   `json:"parked"`
	// Next, if set, is the value of the parameter after that gives the next page.
	Next string `json:"next,omitempty"`
}

// Conflict is a row that lost, and the row that it lost to.
type Conflict struct {
	ID     string    `json:"id"`
	Table  string    `json:"table"`
	Kind   string    `json:"kind"`
	Found  time.Time `json:"found"`
	Loser  Write     `json:"loser"`
	Winner Write     `json:"winner"`
	// Differ names the loser's columns whose values the winner lacks. Two
	// engines' spellings of one value are no difference.
	Differ []string `json:"differ,omitempty"`
}

// Parked is a row that this node's table cannot hold.
type Parked struct {
	Table  string `json:"table"`
	Reason string `json:"reason"`
	Write
}

// Write is one version of a row. One that was there before rowcast has no Node or Time.
type Write struct {
	Key     Row       `json:"key"`
	Node    string    `json:"node,omitempty"`
	Time    time.Time `json:"time,omitzero"`
	Deleted bool      `json:"deleted,omitempty"`
	Row     Row       `json:"row,omitempty"`
}

// Restored is the answer of POST /v1/conflicts/{id}/restore.
type Restored struct {
	Table string `json:"table"`
	Key   Row    `json:"key"`
}
