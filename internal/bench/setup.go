package bench

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/lab"
)

// A pairing is the engine that the application writes to, and the engine of the other nodes.
type pairing struct{ from, to lab.Engine }

var (
	postgresPair = pairing{lab.Postgres, lab.Postgres}
	sqlitePair   = pairing{lab.SQLite, lab.SQLite}
	likePairings = []pairing{postgresPair, sqlitePair}
	allPairings  = []pairing{postgresPair, sqlitePair, {lab.Postgres, lab.SQLite}, {lab.SQLite, lab.Postgres}}
)

func (p pairing) String() string {
	return strings.ReplaceAll(string(p.from+"-"+p.to), string(lab.Postgres), "pg")
}

func parsePairings(names []string) (pairings []pairing, err error) {
	for _, name := range names {
		if name == "all" {
			return allPairings, nil
		}
		short := strings.ReplaceAll(name, string(lab.Postgres), "pg")
		i := slices.IndexFunc(allPairings, func(p pairing) bool { return p.String() == short || p.String() == short+"-"+short })
		if i < 0 {
			return nil, fmt.Errorf("there is no pairing of engines %q: choose from pg-pg, sqlite-sqlite, pg-sqlite, sqlite-pg, all", name)
		}
		if !slices.Contains(pairings, allPairings[i]) {
			pairings = append(pairings, allPairings[i])
		}
	}
	return pairings, nil
}

const (
	websocket = "websocket"
	udp       = "udp"
)

var allTransports = []string{websocket, udp}

// A setup is what carries rows between which engines.
type setup struct {
	pairing
	native bool // PostgreSQL's logical replication, in place of rowcast
	udp    bool
}

var nativeSetup = setup{pairing: postgresPair, native: true}

func (s setup) String() string {
	switch {
	case s.native:
		return "native"
	case s.udp:
		return s.pairing.String() + "/udp"
	}
	return s.pairing.String()
}

// setups lists what a suite is to measure on this machine, native replication first.
func (s suite) setups(o Options, hasPostgres bool) (setups []setup) {
	if s.native && hasPostgres && !o.NoNative {
		setups = append(setups, nativeSetup)
	}
	asked, _ := parsePairings(o.Engines) // valid
	transports := firstFilled(o.Transports, s.transports, []string{websocket})
	for _, p := range firstFilled(asked, s.pairings, likePairings) {
		for _, transport := range allTransports {
			if slices.Contains(transports, transport) && (hasPostgres || p == sqlitePair) {
				setups = append(setups, setup{pairing: p, udp: transport == udp})
			}
		}
	}
	return setups
}

func (s suite) usesPostgres(o Options) bool {
	return slices.ContainsFunc(s.setups(o, true), func(s setup) bool { return s.pairing != sqlitePair })
}

func (o Options) namesPostgres() bool {
	asked, _ := parsePairings(o.Engines) // valid
	return slices.ContainsFunc(asked, func(p pairing) bool { return p != sqlitePair })
}

func firstFilled[T any](lists ...[]T) []T {
	for _, list := range lists {
		if len(list) > 0 {
			return list
		}
	}
	return nil
}
