// Package config holds the options of one rowcast node.
//
// The command line gets them from [Load]. A program that embeds a node fills in a [Config] and
// calls [Config.Resolve]. In both, a zero value stands for the default.
package config

import (
	"encoding/json"
	"fmt"
	"time"
)

// The words that settings take.
const (
	TopologyAuto  = "auto"  // dial other members too, as the overlay needs
	TopologyFixed = "fixed" // dial only the named peers

	MergeRow    = "row"    // of two concurrent writes to a row, the later wins whole
	MergeColumn = "column" // concurrent writes to different columns both survive

	StrategyPush       = "push"       // changes are sent at once
	StrategyLazy       = "lazy"       // changes are held back within the tolerance
	StrategyInvalidate = "invalidate" // rows are fetched when they are read, and dropped when they change
	StrategyVerify     = "verify"     // fetched rows are checked at every read
	StrategyTTL        = "ttl"        // fetched rows expire
	StrategyNone       = "none"       // every read is forwarded
	StrategyAuto       = "auto"       // the planner chooses

	NamesSnakeCase = "snake_case" // InvoiceLine is invoice_line in the cluster
	IDsStride      = "stride"     // each node generates ids of its own

	LogText = "text"
	LogJSON = "json"

	Off = "off" // no HTTP server, or no schedule
)

// Config is the options of one node. Printing it, or encoding it as JSON, hides its secrets.
type Config struct {
	// DB is the path of a SQLite file or a postgres:// URL. Log it only through RedactedDB.
	DB string `yaml:"db"`
	// Node is the node's name. If empty, it is the one kept in the database, or the host's.
	Node string `yaml:"node"`
	// Listen is the HOST:PORT on which peers reach this node, by TCP and UDP.
	Listen string `yaml:"listen"`
	// Peers are dialled at HOST:PORT, udp://HOST:PORT or srv://NAME. They belong to the group DefaultGroup.
	Peers []string `yaml:"peers"`
	// HTTP is the HOST:PORT of the API, or Off.
	HTTP string `yaml:"http"`
	// HTTPToken opens the API. Any address but loopback needs one. Several go on separate lines.
	HTTPToken Secret `yaml:"http_token"`
	// HTTPTokenFile is read into HTTPToken, if that is empty.
	HTTPTokenFile string `yaml:"http_token_file"`
	// HTTPCert and HTTPKey are PEM files. With them, the API is served over TLS.
	HTTPCert string `yaml:"http_cert"`
	HTTPKey  string `yaml:"http_key"`
	// HTTPCA is a PEM file of the authorities that commands trust when they ask the node.
	HTTPCA string `yaml:"http_ca"`
	// Topology is TopologyAuto or TopologyFixed.
	Topology string `yaml:"topology"`
	// Advertise is the HOST:PORT at which other members dial this node, or Off if they cannot.
	// If empty, it is worked out from Listen and from what neighbours see.
	Advertise string `yaml:"advertise"`
	// MDNS makes the node find members on its LAN by multicast DNS.
	MDNS bool `yaml:"mdns"`
	// FailAfter is how long a member is unreachable before it counts as failed.
	FailAfter time.Duration `yaml:"fail_after"`

	// Secret makes the node a member of its cluster. With none, it keeps to loopback.
	Secret Secret `yaml:"secret"`
	// SecretFile is read into Secret, if that is empty.
	SecretFile string `yaml:"secret_file"`

	// Include names the tables to replicate, by local name or glob. Empty means all.
	Include []string `yaml:"include"`
	// Exclude names tables to leave out. It beats Include.
	Exclude []string `yaml:"exclude"`
	// Tables gives tables their settings, by local name. It does not choose what replicates.
	Tables map[string]Table `yaml:"tables"`
	// Groups are the node's server groups. Read them through ServerGroups.
	Groups []Group `yaml:"groups"`
	// Names is the rule that turns local names into the cluster's: "" or NamesSnakeCase.
	Names string `yaml:"names"`

	// Queries are those that this node runs, by name. Read one through Query.
	Queries map[string]Query `yaml:"queries"`
	// QueryCacheBytes bounds the results that this node caches. Zero means DefaultQueryCacheBytes.
	QueryCacheBytes int `yaml:"query_cache_bytes"`

	// TrustedRoles names the PostgreSQL roles whose code may run with the rights of rowcast's role.
	TrustedRoles []string `yaml:"trusted_roles"`

	// IDs is "" or IDsStride. With strides, the node generates IDSlot, IDSlot+IDStride and so on.
	IDs string `yaml:"ids"`
	// IDSlot is from 1 to IDStride, and differs on every node. Zero leaves the choice to the node.
	IDSlot int `yaml:"id_slot"`
	// IDStride is the same on every node.
	IDStride int `yaml:"id_stride"`

	// KeepJournalMode stops rowcast from switching a SQLite database to WAL mode.
	KeepJournalMode bool `yaml:"keep_journal_mode"`
	// FireTriggers names, or matches by glob, the SQLite triggers that write local
	// tables for arriving rows too. Those that keep a full-text index always do.
	FireTriggers []string `yaml:"fire_triggers"`
	// TombstoneHorizon is how long a delete is remembered for a member that stays away.
	TombstoneHorizon time.Duration `yaml:"tombstone_horizon"`
	// ConflictRetention is how long a losing row stays in the conflict log.
	ConflictRetention time.Duration `yaml:"conflict_retention"`

	Schedule Schedule `yaml:"schedule"`
	// Planner is how strategies are scored.
	Planner  Planner  `yaml:"planner"`
	Protocol Protocol `yaml:"protocol"`
	Log      Log      `yaml:"log"`

	// sources says where settings were set, and clusterTables has the shared settings of
	// tables that are not in Tables, by their names in the cluster. Both stay last.
	sources       origins
	clusterTables map[string]Table
}

// Table is the settings of one table.
type Table struct {
	// Key names the local columns that identify a row, in place of the primary key.
	Key []string `yaml:"key"`
	// Merge names a merge policy, such as MergeRow or MergeColumn.
	Merge string `yaml:"merge"`
	// As is the table's name in the cluster.
	As string `yaml:"as"`
	// Columns maps local column names to their names in the cluster.
	Columns map[string]string `yaml:"columns"`
	// Home is the node that grants the table's locks.
	Home string `yaml:"home"`
	// Strategy is StrategyPush, or another of the Strategy constants.
	Strategy string `yaml:"strategy"`
	// Tolerate is how stale this node's copy may be.
	Tolerate Tolerance `yaml:"tolerate"`
	// MaxRows bounds the rows that this node caches. Zero means no bound.
	MaxRows int `yaml:"max_rows"`
	// TTL is how long StrategyTTL trusts a row. With Revalidate it is then checked, and else dropped.
	TTL        time.Duration `yaml:"ttl"`
	Revalidate bool          `yaml:"revalidate"`
	// Replicas is how many full copies there should be, of which this node may hold one.
	Replicas int `yaml:"replicas"`
}

// Tolerance bounds how far a copy may lag. A zero field sets no bound.
type Tolerance struct {
	Versions int              `yaml:"versions"`
	Delay    time.Duration    `yaml:"delay"`
	Drift    map[string]Drift `yaml:"drift"` // by column
}

// Drift is how far a number may be off: by Amount, or by Amount per cent.
type Drift struct {
	Amount  float64
	Percent bool
}

// Group is a server group: a set of tables, and the neighbours that share them.
type Group struct {
	Name string `yaml:"name"`
	// Tables are local names or globs. Empty means every table that the node replicates.
	Tables []string `yaml:"tables"`
	Peers  []string `yaml:"peers"`
}

// Schedule says when background work runs. Each string is Off or, once resolved, an expression
// that robfig/cron's standard parser takes and that comes due.
type Schedule struct {
	Audit string `yaml:"audit"`
	Purge string `yaml:"purge"`
	// Windows confine replication with some peers, or of some tables, to set times.
	Windows []Window `yaml:"windows"`
}

// Protocol is the timers and limits of RFC 2334. A zero field stays zero, and stands for the
// protocol's own default.
type Protocol struct {
	HelloInterval time.Duration `yaml:"hello_interval"`
	DeadFactor    int           `yaml:"dead_factor"`    // missed Hellos before a neighbour is down
	CAResend      time.Duration `yaml:"ca_resend"`      // CAReXmtInterval
	CSUSResend    time.Duration `yaml:"csus_resend"`    // CSUSReXmtInterval
	CSUResend     time.Duration `yaml:"csu_resend"`     // CSUReXmtInterval
	CSUResendMax  int           `yaml:"csu_resend_max"` // resends of a record before the link is reset
	HopCount      int           `yaml:"hop_count"`
	PacketBytes   int           `yaml:"packet_bytes"` // the largest UDP datagram
	WindowBytes   int           `yaml:"window_bytes"` // sent to a neighbour and not yet acknowledged
}

// Log says what is logged, and how.
type Log struct {
	Level  string `yaml:"level"`  // debug, info, warn or error
	Format string `yaml:"format"` // LogText or LogJSON
}

// RedactedDB is DB without its password.
func (c Config) RedactedDB() string { return Redact(c.DB) }

// printable is a Config without the methods that would recurse.
type printable Config

func (c Config) printable() printable {
	c.DB = c.RedactedDB()
	return printable(c)
}

// Format prints the options without the database's password.
func (c Config) Format(f fmt.State, verb rune) {
	fmt.Fprintf(f, fmt.FormatString(f, verb), c.printable())
}

// MarshalJSON encodes the options without the database's password.
func (c Config) MarshalJSON() ([]byte, error) { return json.Marshal(c.printable()) }
