package ids

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// keyPrefix and a member's key make the key of its choice of slot in the settings.
const keyPrefix = "ids/"

// slotChoice is a node's slot. It is stored and sent as JSON.
type slotChoice struct {
	Member string `json:"-"`
	Node   string `json:"node"`
	Slot   int    `json:"slot"`
	Stride int    `json:"stride"`
	// Fixed says that the node's options name the slot.
	Fixed bool `json:"fixed,omitempty"`
	// Since is when the slot was chosen, in microseconds since 1970.
	Since int64 `json:"since,omitempty"`
}

// readSlotChoices finds this node's choice of slot, which is zero if it has none, and those of the other members.
func readSlotChoices(s *store.Store) (mine slotChoice, others []slotChoice, err error) {
	registry, err := members.List(s)
	if err != nil {
		return mine, nil, err
	}
	choices, err := s.System().SettingsUnder(keyPrefix)
	for _, member := range slices.Sorted(maps.Keys(choices)) {
		c := slotChoice{Member: member}
		switch {
		case json.Unmarshal([]byte(choices[member]), &c) != nil:
		case member == members.Self(s).Key:
			mine = c
		case slices.ContainsFunc(registry, func(m members.Member) bool { return m.Key == member }):
			others = append(others, c)
		}
	}
	return mine, others, err
}

// yields reports whether a chosen slot must be given up to another node.
func (c slotChoice) yields(other slotChoice) bool {
	return c.Slot == other.Slot && (other.Fixed || cmp.Or(cmp.Compare(other.Since, c.Since), cmp.Compare(other.Member, c.Member)) < 0)
}

// next is the choice of slot that a node should have. A free slot is drawn at random,
// since the node may not have met the others yet.
func (c slotChoice) next(cfg config.Config, others []slotChoice, now int64) slotChoice {
	if cfg.IDSlot != 0 {
		c.Slot, c.Stride, c.Fixed = cfg.IDSlot, cfg.IDStride, true
		return c
	}
	c.Fixed = false
	sameStride := c.Stride == cfg.IDStride
	if sameStride && !slices.ContainsFunc(others, c.yields) {
		return c
	}
	first := rand.IntN(cfg.IDStride)
	for i := range min(cfg.IDStride, len(others)+1) {
		slot := (first+i)%cfg.IDStride + 1
		if !slices.ContainsFunc(others, func(o slotChoice) bool { return o.Slot == slot }) {
			c.Slot, c.Stride, c.Since = slot, cfg.IDStride, now
			return c
		}
	}
	if !sameStride { // every slot is taken, and clashes will say so
		c.Slot, c.Stride, c.Since = first+1, cfg.IDStride, now
	}
	return c
}

// clashes says in plain words with which nodes this one may share ids.
func (c slotChoice) clashes(others []slotChoice) (problems []string) {
	for _, o := range others {
		if o.Stride != c.Stride {
			problems = append(problems, fmt.Sprintf("node %s has id_stride %d and this node %d, so their ids may collide; give every node the same", o.Node, o.Stride, c.Stride))
		} else if o.Slot == c.Slot {
			problems = append(problems, fmt.Sprintf("node %s also has id slot %d, so the two generate the same ids; change id_slot on one, or raise id_stride on all", o.Node, c.Slot))
		}
	}
	return problems
}
