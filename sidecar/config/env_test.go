package config

import (
	"strings"
	"testing"
)

func TestNoVariablePanics(t *testing.T) {
	var variables []string
	flags := Overrides{DB: "app.db"}
	if _, err := Load("", func(name string) string { variables = append(variables, name); return "" }, flags); err != nil || len(variables) < 20 {
		t.Fatalf("%d variables were looked up: %v", len(variables), err)
	}
	for _, variable := range variables {
		_, err := Load("", func(name string) string { return map[string]string{variable: "x"}[name] }, flags)
		if variable == "ROWCAST_QUERIES" && (err == nil || !strings.Contains(err.Error(), "ROWCAST_QUERIES: queries can be set only in the config file")) {
			t.Errorf("%s: got %v", variable, err)
		}
	}
}

func TestWeightsAreNumbers(t *testing.T) {
	env := map[string]string{"ROWCAST_PLANNER_WEIGHTS_STALE": "0.5"}
	if cfg, err := Load("", func(name string) string { return env[name] }, Overrides{DB: "app.db"}); err != nil || cfg.Planner.Weights.Stale != 0.5 {
		t.Errorf("got %+v, %v", cfg.Planner.Weights, err)
	}
}
