package config

import (
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // CRON_TZ must work in a container that has no zone files

	"github.com/robfig/cron/v3"
)

// cutZone splits a leading CRON_TZ=Zone or TZ=Zone off an expression.
func cutZone(expression string) (zone, rest string) {
	if !strings.HasPrefix(expression, "TZ=") && !strings.HasPrefix(expression, "CRON_TZ=") {
		return "", expression
	}
	zone, rest, _ = strings.Cut(expression, " ")
	return zone, rest
}

// tidySchedule gives an expression the single spaces and the lower case that cron's parser needs.
func tidySchedule(expression string) string {
	zone, rest := cutZone(strings.Join(strings.Fields(expression), " "))
	return strings.TrimSpace(zone + " " + strings.ToLower(rest))
}

func checkSchedule(expression string) error {
	if expression == Off {
		return nil
	}
	if cause := scheduleFault(expression); cause != "" {
		return fmt.Errorf(`%q %s; write minute, hour, day, month and weekday (Sunday is 0), as in "0 3 * * *", `+
			`or "@every 6h", or "off"`, expression, cause)
	}
	return nil
}

// scheduleFault also finds what cron's parser panics on, or quietly takes for something else.
func scheduleFault(expression string) string {
	_, rest := cutZone(expression)
	if rest == "" {
		return "has a time zone and no times"
	}
	schedule, err := cron.ParseStandard(expression)
	if err != nil {
		return fmt.Sprintf("is no schedule (%v)", err)
	}
	if every, ok := strings.CutPrefix(rest, "@every "); ok {
		if interval, _ := time.ParseDuration(every); interval < time.Second {
			return "has an interval of under a second"
		}
	}
	if schedule.Next(time.Now()).IsZero() {
		return "never comes due"
	}
	return ""
}
