package merge

import (
	"maps"
	"slices"
)

// Policy says how two versions of one row are combined. A table chooses one by name, with
// merge: in the config. To add a policy, put a file beside policy_column.go that registers it.
//
// A policy is asked only about two rows that both exist and fit the table. A delete, a parked row
// and an arriving row from before rowcast are decided whole. The zero Policy is the default, "row".
type Policy struct {
	Name string
	// Choose picks the side whose value a column keeps. It must pick the same value when
	// Local and Remote change places, or nodes would overrule each other for ever.
	// If it is nil, the later version wins whole and no values need be read.
	Choose func(Column) Side
	// ColumnVersions has the store keep a version for each column of each row. Choose is then
	// also asked about equal values. Without them, it is asked only about values that differ.
	ColumnVersions bool
}

// ComparesColumns reports whether the policy needs Facts.Columns.
func (p Policy) ComparesColumns() bool { return p.Choose != nil }

var policies = map[string]Policy{}

func register(p Policy) { policies[p.Name] = p }

// Named returns the policy with that name, or the default if there is none.
func Named(name string) Policy { return policies[name] }

// Names lists the policies, in order.
func Names() []string { return slices.Sorted(maps.Keys(policies)) }

// combineColumns asks the policy about each column, and works out what follows from its answers.
func combineColumns(f *Facts, policy Policy, d Decision) Decision {
	d.Sides = make([]Side, len(f.Columns))
	localLoses, localUnlogged := false, false
	for i, c := range f.Columns {
		differ := c.Local.Hash != c.Remote.Hash
		switch {
		case !c.Sent:
			continue
		case c.LocalUnlogged:
			// The value may be one that a rebuild brought back, so it has no claim.
			d.Sides[i], localUnlogged = Remote, true
			continue
		case differ || policy.ColumnVersions:
			d.Sides[i] = policy.Choose(c)
		}
		// A vector covers a whole baseline, but a row that has been written since is not
		// sent with it. So neither side can be trusted to have seen the other's old value.
		unseen := c.Local.Version.IsBaseline() && c.Remote.Version.IsBaseline()
		if differ && d.Sides[i] == Remote && (unseen || !c.Local.SeenByOther) {
			localLoses = true
		}
		if differ && d.Sides[i] == Local && (unseen || !c.Remote.SeenByOther) {
			d.Log |= LogRemote
		}
	}
	if localUnlogged {
		d.Log |= LogUnlogged
	} else if localLoses {
		d.Log |= LogLocal
	}

	if !d.RemoteIsLater && !slices.Contains(d.Sides, Remote) {
		return d // the local version already says all of it
	}
	d.Outcome = Combine
	// Unless the result is just the later version, no version says what it is.
	if !d.RemoteIsLater || slices.Contains(d.Sides, Local) {
		d.Reissue = true
	}
	return d
}
