package config

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"time"
)

const (
	// DefaultPort is for peers. It is the number of SCSP's RFC.
	DefaultPort = "2334"
	// DefaultHTTP is on loopback because the API shows rows.
	DefaultHTTP = loopbackHost + ":" + defaultHTTPPort
	// DefaultGroup is the server group of a node that names none.
	DefaultGroup = "default"

	loopbackHost    = "127.0.0.1"
	defaultHTTPPort = "2335"

	day = 24 * time.Hour
	// A laptop can be away for a long holiday and still catch up by what it missed.
	defaultTombstoneHorizon = 30 * day
	// A lost write noticed at the month's end can still be restored.
	defaultConflictRetention = 30 * day
	// Longer than a restart or an upgrade takes.
	defaultFailAfter = 5 * time.Minute
	// An audit reads every row, so it runs at night.
	defaultAudit = "0 3 * * *"
	// A purge is cheap, and frequent ones stay small.
	defaultPurge = "@hourly"
	// Room for 100 nodes and, in a 32-bit column, for 21 million ids on each.
	defaultIDStride = 100
)

// Resolve returns the options as a node uses them: the secret file read, defaults filled in,
// spellings made uniform, and all of it validated. It leaves c unchanged, and resolving the
// result again changes nothing.
func (c Config) Resolve() (Config, error) {
	if c.sources == nil {
		c.sources = c.filledIn()
	}
	if c.Secret == "" && c.SecretFile != "" {
		secret, err := readSecretFile(c.SecretFile)
		if err != nil {
			return Config{}, &settingError{"secret_file", err}
		}
		c.Secret, c.sources = secret, maps.Clone(c.sources)
		c.sources["secret"] = c.SecretFile
	}
	c, err := c.withToken()
	if err != nil {
		return Config{}, err
	}
	c = c.withDefaults()
	if err := c.check(); err != nil {
		return Config{}, err
	}
	return c, nil
}

// Validate reports the first setting that a node could not run with.
func (c Config) Validate() error {
	_, err := c.Resolve()
	return err
}

func (c Config) withDefaults() Config {
	if scheme, rest, ok := cutScheme(c.DB); ok {
		c.DB = fmt.Sprintf("%s://%s", scheme, escapePassword(rest))
	}
	// Without a secret anyone who can connect is a member, so only this machine may.
	listenHost := loopbackHost
	if c.Secret != "" {
		listenHost = ""
	}
	c.Listen = completeAddress(c.Listen, listenHost, DefaultPort)
	if word(c.HTTP, "") == Off {
		c.HTTP = Off
	} else {
		c.HTTP = completeAddress(c.HTTP, loopbackHost, defaultHTTPPort)
	}
	c.Peers = completePeers(c.Peers)
	c.Groups = slices.Clone(c.Groups)
	for i, g := range c.Groups {
		c.Groups[i] = Group{Name: word(g.Name, ""), Tables: g.Tables, Peers: completePeers(g.Peers)}
	}
	tables := make(map[string]Table, len(c.Tables))
	for name, t := range c.Tables {
		tables[name] = t.withDefaults()
	}
	c.Tables = tables

	c.Topology = word(c.Topology, TopologyAuto)
	if word(c.Advertise, "") == Off {
		c.Advertise = Off
	} else if _, port, err := net.SplitHostPort(c.Listen); err == nil && c.Advertise != "" {
		c.Advertise = completeAddress(c.Advertise, "", port)
	}
	c.FailAfter = cmp.Or(c.FailAfter, defaultFailAfter)
	c.Schedule.Windows = tidyWindows(c.Schedule.Windows)
	c.Names = word(c.Names, "")
	c.IDs = word(c.IDs, "")
	if c.IDs == IDsStride {
		c.IDStride = cmp.Or(c.IDStride, defaultIDStride)
	}
	c.TombstoneHorizon = cmp.Or(c.TombstoneHorizon, defaultTombstoneHorizon)
	c.ConflictRetention = cmp.Or(c.ConflictRetention, defaultConflictRetention)
	c.Schedule.Audit = cmp.Or(tidySchedule(c.Schedule.Audit), defaultAudit)
	c.Schedule.Purge = cmp.Or(tidySchedule(c.Schedule.Purge), defaultPurge)
	c.Log = Log{Level: word(c.Log.Level, "info"), Format: word(c.Log.Format, LogText)}
	return c
}

func (t Table) withDefaults() Table {
	t.Merge = word(t.Merge, MergeRow)
	t.Strategy = word(t.Strategy, StrategyPush)
	return t
}

// inForce also fills in the defaults that Resolve leaves to the parts that use them. It is for
// showing only. A test holds the numbers here to those of SCSP and the planner.
func (c Config) inForce() Config {
	if len(c.Include) == 0 {
		c.Include = []string{"*"}
	}
	if len(c.Groups) == 0 {
		c.Groups = []Group{{Name: DefaultGroup}}
	}
	c.Tables, c.Queries = maps.Clone(c.Tables), maps.Clone(c.Queries)
	for name, t := range c.Tables {
		if t.Strategy == StrategyTTL || t.Strategy == StrategyAuto {
			t.TTL = cmp.Or(t.TTL, DefaultTTL)
			c.Tables[name] = t
		}
	}
	for name := range c.Queries {
		c.Queries[name], _ = c.Query(name)
	}
	c.QueryCacheBytes = cmp.Or(c.QueryCacheBytes, DefaultQueryCacheBytes)
	c.Planner = Planner{
		Every:   cmp.Or(c.Planner.Every, DefaultPlanEvery),
		Trace:   cmp.Or(c.Planner.Trace, 500),
		Weights: cmp.Or(c.Planner.Weights, Weights{ReadTime: 1, Stale: 1, Bandwidth: 1}),
	}
	p := c.Protocol
	c.Protocol = Protocol{
		HelloInterval: cmp.Or(p.HelloInterval, 2*time.Second),
		DeadFactor:    cmp.Or(p.DeadFactor, 5),
		CAResend:      cmp.Or(p.CAResend, 500*time.Millisecond),
		CSUSResend:    cmp.Or(p.CSUSResend, time.Second),
		CSUResend:     cmp.Or(p.CSUResend, 500*time.Millisecond),
		CSUResendMax:  cmp.Or(p.CSUResendMax, 16),
		HopCount:      cmp.Or(p.HopCount, 1024),
		PacketBytes:   cmp.Or(p.PacketBytes, 1200),
		WindowBytes:   cmp.Or(p.WindowBytes, 4<<20),
	}
	return c
}

// word is the uniform spelling of a setting that takes one of a few words.
func word(typed, fallback string) string {
	return cmp.Or(strings.ToLower(strings.TrimSpace(typed)), fallback)
}
