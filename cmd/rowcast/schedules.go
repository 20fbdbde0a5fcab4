package main

import (
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

func scheduleRows(schedules []api.Schedule) [][]string {
	rows := [][]string{{"JOB", "SCHEDULE", "LAST RUN", "NEXT RUN"}}
	for _, s := range schedules {
		last := clockTime(s.Last)
		if s.Running {
			last = "running"
		} else if s.Error != "" {
			last += ", failed: " + s.Error
		}
		rows = append(rows, []string{s.Name, s.When, last, clockTime(s.Next)})
	}
	return rows
}

func clockTime(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format(time.DateTime)
}
