package api

// Setting is a value that a node runs with.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
	// Source is "default", "cluster", "program", a flag, a variable, or a line of a file.
	Source string `json:"source"`
	// Overrides is the cluster's value, where the node's own has beaten it.
	Overrides string `json:"overrides,omitempty"`
}

// Paused is which of its links a node has paused.
type Paused struct {
	All   bool     `json:"all"`
	Peers []string `json:"peers"`
}
