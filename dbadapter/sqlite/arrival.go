package sqlite

import (
	"fmt"
	"path"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// FireTriggers names the application's triggers, or matches them by glob, whose
// writes to local tables are made for arriving rows too.
func (d *DB) FireTriggers(names []string) {
	d.named, d.localTriggers = slices.Clone(names), nil
}

func matchesName(pattern, name string) bool {
	matched, _ := path.Match(foldName(pattern), foldName(name)) // A malformed glob may still be a name.
	return matched || foldName(pattern) == foldName(name)
}

func (d *DB) isNamed(trigger object) bool {
	return slices.ContainsFunc(d.named, func(pattern string) bool { return matchesName(pattern, trigger.name) })
}

// firesOnArrival reports whether a trigger's writes to a table are made for
// arriving rows. A trigger on a local table or a view fires only if another
// trigger has written there, and then it goes on with that one's work.
func (d *DB) firesOnArrival(trigger object, table string) bool {
	return d.firesAmong(d.isCaptured, trigger, table)
}

// firesAmong is firesOnArrival for a caller that says which tables count as captured.
func (d *DB) firesAmong(captured func(table string) bool, trigger object, table string) bool {
	if captured(table) {
		return false
	}
	return !captured(trigger.table) || d.isNamed(trigger) || d.isVirtual(table) || d.servesVirtual(trigger.table, table)
}

func (d *DB) isCaptured(table string) bool {
	return slices.ContainsFunc(d.catalog.byTable[foldName(table)], func(o object) bool { return o.number() != 0 })
}

func (d *DB) isVirtual(table string) bool {
	return has(tokenize(d.catalog.definition(table)), "CREATE", "VIRTUAL", "TABLE")
}

// servesVirtual reports whether the triggers on owner read a table to write a
// virtual one, as where a local table gives each text key its rowid in an index.
func (d *DB) servesVirtual(owner, table string) bool {
	for _, trigger := range d.catalog.on(owner, "trigger") {
		for _, statement := range statementsOf(tokenize(trigger.sql)) {
			written, writes := target(statement)
			if writes && d.isVirtual(written) && reads(statement, table) {
				return true
			}
		}
	}
	return false
}

func reads(statement []token, table string) bool {
	for i := 1; i < len(statement); i++ {
		if (statement[i-1].is("FROM") || statement[i-1].is("JOIN")) && foldName(statement[i].unquoted()) == foldName(table) {
			return true
		}
	}
	return false
}

// triggersThatFireOnce tells of each local table that misses the arriving rows.
// Before t is captured, it is not known which tables are local.
func (d *DB) triggersThatFireOnce(t *dbadapter.Table) (hazards []string) {
	for _, trigger := range d.catalog.on(t.Name, "trigger") {
		if isOurs(trigger.name) {
			continue
		}
		for _, statement := range statementsOf(tokenize(trigger.sql)) {
			table, writes := target(statement)
			if writes && !d.isCaptured(table) && !d.firesOnArrival(trigger, table) {
				hazards = append(hazards, fmt.Sprintf("trigger %q writes %q, which does not replicate, only for this node's own writes; if it should follow arriving rows too, name the trigger in fire_triggers", trigger.name, table))
				break
			}
		}
	}
	return hazards
}

// unknownTriggers tells of each name given to FireTriggers that matches nothing.
func (d *DB) unknownTriggers() (hazards []string) {
	for _, pattern := range d.named {
		if !slices.ContainsFunc(d.catalog.objects, func(o object) bool { return o.kind == "trigger" && matchesName(pattern, o.name) }) {
			hazards = append(hazards, fmt.Sprintf("fire_triggers has %q, which matches no trigger; check its spelling", pattern))
		}
	}
	return hazards
}
