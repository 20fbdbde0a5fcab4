package api

import "time"

// Schedule is a background job of a node's.
type Schedule struct {
	Name string `json:"name"`
	// When is a cron expression, or "off".
	When    string `json:"when"`
	Running bool   `json:"running,omitempty"`
	// Last is when the latest run ended, and Error why it failed.
	Last  time.Time `json:"last,omitzero"`
	Error string    `json:"error,omitempty"`
	Next  time.Time `json:"next,omitzero"`
}
