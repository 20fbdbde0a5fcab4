package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/rowcast/rowcast/internal/suggest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

const (
	nameBytesMax = 255
	// Every IPv4 path carries a datagram of the first size, and none carries more than the second.
	packetBytesMin = 508
	packetBytesMax = 65507
	// The window must hold SCSP's largest packet.
	windowBytesMin = 64 << 10
	// Work that repeats more often than this would keep a core busy.
	timerMin = 10 * time.Millisecond
)

// settingError blames a setting by its path, such as "tables.orders.merge". Load adds where it was set.
type settingError struct {
	path string
	err  error
}

func (e *settingError) Error() string { return e.path + ": " + e.err.Error() }
func (e *settingError) Unwrap() error { return e.err }

func blame(path string, err error) error {
	if err == nil {
		return nil
	}
	return &settingError{path, err}
}

// check validates options that have their defaults.
func (c Config) check() error {
	if c.Secret != "" {
		if err := c.Secret.check(); err != nil {
			return blame("secret", err)
		}
	}
	return cmp.Or(
		blame("db", checkDB(c.DB)),
		blame("node", checkName(c.Node)),
		blame("listen", c.checkListen()),
		blame("http", c.checkHTTP()),
		c.checkAccess(),
		blame("peers", c.checkPeers(c.Peers)),
		blame("topology", oneOf(c.Topology, TopologyAuto, TopologyFixed)),
		c.checkMembership(),
		blame("include", checkPatterns(c.Include)),
		blame("exclude", checkPatterns(c.Exclude)),
		blame("fire_triggers", c.checkFireTriggers()),
		blame("names", oneOf(c.Names, NamesSnakeCase)),
		blame("tombstone_horizon", atLeast(c.TombstoneHorizon, time.Millisecond)),
		blame("conflict_retention", atLeast(c.ConflictRetention, time.Millisecond)),
		blame("schedule.audit", checkSchedule(c.Schedule.Audit)),
		blame("schedule.purge", checkSchedule(c.Schedule.Purge)),
		checkWindows(c.Schedule.Windows),
		blame("log.level", oneOf(c.Log.Level, "debug", "info", "warn", "error")),
		blame("log.format", oneOf(c.Log.Format, LogText, LogJSON)),
		c.checkIDs(),
		c.checkTables(),
		c.checkGroups(),
		c.Planner.check(),
		c.checkQueries(),
		c.Protocol.check(),
	)
}

func (c Config) checkFireTriggers() error {
	if len(c.FireTriggers) > 0 && isPostgresURL(c.DB) {
		return errors.New("this is for SQLite; in PostgreSQL, use ALTER TABLE ... ENABLE ALWAYS TRIGGER")
	}
	if slices.Contains(c.FireTriggers, "") {
		return errors.New("a trigger's name is empty")
	}
	return checkPatterns(c.FireTriggers)
}

func checkName(name string) error {
	if len(name) > nameBytesMax || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("a name is one line of at most %d bytes", nameBytesMax)
	}
	return nil
}

func checkPatterns(patterns []string) error {
	for _, pattern := range patterns {
		if pattern == "" {
			return errors.New("a table's name is empty")
		}
		if _, err := matchGlob(pattern, ""); err != nil {
			return fmt.Errorf(`%q is not a valid glob; close its bracket, or put \ before a [ or \ that is part of the name`, pattern)
		}
	}
	return nil
}

func (c Config) checkIDs() error {
	if c.IDs == "" && (c.IDSlot != 0 || c.IDStride != 0) {
		return blame("ids", errors.New("id_slot and id_stride have no effect without `ids: stride`"))
	}
	return cmp.Or(
		blame("ids", oneOf(c.IDs, IDsStride)),
		blame("id_stride", within(c.IDStride, 2, math.MaxInt32)),
		blame("id_slot", within(c.IDSlot, 1, c.IDStride)),
	)
}

func (c Config) checkTables() error {
	local, shared := map[string]string{}, map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(c.Tables)) {
		path := "tables." + name
		if err := cmp.Or(
			blame(path, claim(local, foldTable(name), name, "are one table")),
			blame(path, claim(shared, c.SharedTable(name), name, "would have one name in the cluster")),
			c.Tables[name].check(path),
		); err != nil {
			return err
		}
	}
	return nil
}

func (t Table) check(path string) error {
	err := cmp.Or(
		blame(path+".merge", oneOf(t.Merge, merge.Names()...)),
		t.checkStrategy(path),
		blame(path+".home", checkName(t.Home)),
		blame(path+".max_rows", notNegative(t.MaxRows)),
		blame(path+".tolerate.versions", notNegative(t.Tolerate.Versions)),
		blame(path+".tolerate.delay", atLeast(t.Tolerate.Delay, time.Millisecond)),
	)
	key, local, shared := map[string]string{}, map[string]string{}, map[string]string{}
	for _, column := range t.Key {
		err = cmp.Or(err, blame(path+".key", claim(key, column, column, "are one column")))
	}
	for _, column := range slices.Sorted(maps.Keys(t.Columns)) {
		err = cmp.Or(err, blame(path+".columns."+column, cmp.Or(
			claim(local, column, column, "are one column"),
			claim(shared, t.Columns[column], column, "would have one name in the cluster"))))
	}
	for _, column := range slices.Sorted(maps.Keys(t.Tolerate.Drift)) {
		err = cmp.Or(err, blame(path+".tolerate.drift."+column, notNegative(t.Tolerate.Drift[column].Amount)))
	}
	return err
}

func (c Config) checkGroups() error {
	names := map[string]string{}
	for i, g := range c.Groups {
		path := fmt.Sprintf("groups.%d", i+1)
		if err := cmp.Or(
			blame(path+".name", cmp.Or(checkName(g.Name), claim(names, g.Name, g.Name, "are one group"))),
			blame(path+".tables", checkPatterns(g.Tables)),
			blame(path+".peers", c.checkPeers(g.Peers)),
		); err != nil {
			return err
		}
	}
	// Guessing the group could send a table to a peer that must not have it.
	if len(c.Groups) > 0 && len(c.Peers) > 0 && names[DefaultGroup] == "" {
		return blame("peers", fmt.Errorf("these peers are in no group; list them under a group, or add a group named %q", DefaultGroup))
	}
	return nil
}

func (p Protocol) check() error {
	return cmp.Or(
		blame("protocol.hello_interval", within(p.HelloInterval, timerMin, math.MaxUint16*time.Second)),
		blame("protocol.dead_factor", within(p.DeadFactor, 1, math.MaxUint16)),
		blame("protocol.ca_resend", within(p.CAResend, timerMin, time.Hour)),
		blame("protocol.csus_resend", within(p.CSUSResend, timerMin, time.Hour)),
		blame("protocol.csu_resend", within(p.CSUResend, timerMin, time.Hour)),
		blame("protocol.csu_resend_max", within(p.CSUResendMax, 1, math.MaxInt32)),
		blame("protocol.hop_count", within(p.HopCount, 1, math.MaxUint16)),
		blame("protocol.packet_bytes", within(p.PacketBytes, packetBytesMin, packetBytesMax)),
		blame("protocol.window_bytes", within(p.WindowBytes, windowBytesMin, math.MaxInt32)),
	)
}

// claim gives a name, ignoring case, to one owner only.
func claim(owners map[string]string, name, owner, clash string) error {
	name = strings.ToLower(name)
	if name == "" {
		return errors.New("a name is missing")
	}
	if other, taken := owners[name]; taken {
		return fmt.Errorf("%q and %q %s; remove or rename one", other, owner, clash)
	}
	owners[name] = owner
	return nil
}

// oneOf accepts the given words, and a setting that is not set.
func oneOf(value string, words ...string) error {
	if value == "" || slices.Contains(words, value) {
		return nil
	}
	return fmt.Errorf("unknown value %q; %s", Redact(value), advise(value, words))
}

func advise(typed string, words []string) string {
	if nearest := suggest.Nearest(typed, words); nearest != "" {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "use one of: " + strings.Join(words, ", ")
}

// within accepts a range, and the zero that stands for a default.
func within[T int | time.Duration](value, low, high T) error {
	if value != 0 && (value < low || value > high) {
		return fmt.Errorf("%v is not between %v and %v", value, low, high)
	}
	return nil
}

// atLeast accepts a time from a floor up, and the zero that stands for a default.
func atLeast(value, floor time.Duration) error {
	if value > 0 && value < floor {
		return fmt.Errorf("%v is too short; give at least %v", value, floor)
	}
	return notNegative(value)
}

func notNegative[T int | float64 | time.Duration](value T) error {
	if value < 0 {
		return fmt.Errorf("%v is negative; give a positive value", value)
	}
	return nil
}
