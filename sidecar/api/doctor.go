package api

// Diagnosis is what rowcast doctor finds in a database.
type Diagnosis struct {
	// DB is the database's path, or its URL without the password.
	DB        string `json:"db"`
	Engine    string `json:"engine"`
	Installed bool   `json:"installed"`
	// Hazards are those of the database as a whole. Each names its remedy.
	Hazards []string         `json:"hazards"`
	Tables  []TableDiagnosis `json:"tables"`
	// Notes are the hazards that doctor cannot check, since they lie in the application.
	Notes []string `json:"notes,omitempty"`
	// SQL is what a node would install, if it was asked for.
	SQL []string `json:"sql,omitempty"`
}

// TableDiagnosis says whether a table replicates, and what to beware of.
type TableDiagnosis struct {
	Name       string `json:"name"`
	Replicates bool   `json:"replicates"`
	// Reason is why it does not, and what to do about that.
	Reason string `json:"reason,omitempty"`
	// Key has the columns that identify a row. Identity says where they come
	// from: "primary key", "unique index" or "key: in the config".
	Key      []string `json:"key,omitempty"`
	Identity string   `json:"identity,omitempty"`
	Hazards  []string `json:"hazards"`
}
