package api

// Plan is the answer of GET /v1/plan.
type Plan struct {
	Weights Weights     `json:"weights"`
	Tables  []TablePlan `json:"tables"`
}

// Weights are the costs of a millisecond of mean read time, of one per cent of
// stale reads, and of a KiB a second.
type Weights struct {
	ReadTime  float64 `json:"read_time"`
	Stale     float64 `json:"stale"`
	Bandwidth float64 `json:"bandwidth"`
}

// TablePlan is how each strategy would have served a table's recent reads and writes.
type TablePlan struct {
	Table string `json:"table"`
	// Configured is the strategy in the options, and Current the one in force. They differ under auto.
	Configured string `json:"configured"`
	Current    string `json:"current"`
	// Partial says that the node holds only some of the rows.
	Partial bool   `json:"partial"`
	Best    string `json:"best"`
	// Reason says whether a switch would pay, and LastSwitch why auto last made one.
	Reason     string `json:"reason"`
	LastSwitch string `json:"last_switch,omitempty"`
	// Events counts the reads and writes that were replayed.
	Events int `json:"events"`
	// Strategies has the cheapest first.
	Strategies []Prediction `json:"strategies"`
}

// Prediction is one strategy's figures.
type Prediction struct {
	Strategy       string  `json:"strategy"`
	ReadSeconds    float64 `json:"read_seconds"`
	StaleShare     float64 `json:"stale_share"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	Cost           float64 `json:"cost"`
}
