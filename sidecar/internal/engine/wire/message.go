// Package wire defines the messages that rowcast nodes send to their neighbours, and how SCSP carries
// them. docs/internals/protocol.md describes the bytes.
package wire

import (
	"encoding/json"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Format is the newest version of these messages that this release speaks, and
// FormatOldest the oldest. Neighbours use the newest that both do.
const (
	Format       = 1
	FormatOldest = 1
)

// Envelope is one message. On a link, messages arrive once and in order. The exception is
// ComparisonPacket, whose own SCSP instance deals with loss.
type Envelope struct {
	// CatalogVersion is the version of the receiver's Catalog that the sender knew. The receiver drops a
	// cut or a request that was meant for an earlier catalog, and the sender starts over when it gets the
	// new one.
	CatalogVersion uint64
	Body           Body
}

// Body is one of the types below. Once sent it is never changed.
type Body interface{ kind() kind }

// kind is the first byte of a message. Other releases rely on the numbers, so never change one.
type kind byte

const (
	kindGreeting         kind = 1
	kindCatalog          kind = 2
	kindProgress         kind = 3
	kindBatch            kind = 4
	kindRoute            kind = 5
	kindPull             kind = 6
	kindOffer            kind = 7
	kindGrant            kind = 8
	kindCompare          kind = 9
	kindDigests          kind = 10
	kindDiffer           kind = 11
	kindCompared         kind = 12
	kindRPC              kind = 13
	kindClock            kind = 19
	kindHold             kind = 20
	kindChanged          kind = 21
	kindComparisonPacket kind = 0 // never encoded
)

// Greeting is the first message each way.
type Greeting struct {
	Format       int              `json:"format"`
	FormatOldest int              `json:"format_oldest"`
	Name         string           `json:"name"`
	Engine       dbadapter.Engine `json:"engine"`
	Release      string           `json:"release"`
	Groups       []string         `json:"groups"`
	// Time is the sender's clock, in microseconds since 1970.
	Time int64 `json:"time"`
	// Database is the ID of the sender's database, by which a caller knows a member.
	Database uint64 `json:"database,omitempty"`
}

// Catalog answers a Greeting with the tables of the groups that both are in, and
// is sent again whenever they change.
type Catalog struct {
	Version uint64      `json:"epoch"`
	Tables  []TableInfo `json:"tables"`
	// Unfinished says that more tables will follow. A node without tables must not create these yet,
	// because it creates tables only once.
	Unfinished bool `json:"unfinished,omitempty"`
	// Paused says that the sender keeps these tables off the link for now.
	Paused bool `json:"paused,omitempty"`
	// Hidden counts the sender's tables that are left out because they are in other groups.
	Hidden int `json:"hidden,omitempty"`
	// Have is the sender's vector for each of the tables.
	Have version.Frontier `json:"have"`
	// InitialCopyTargets is what the sender must have before its initial copy of each table is complete.
	InitialCopyTargets version.Frontier `json:"owed,omitempty"`
}

// TableInfo describes one table of a Catalog.
type TableInfo struct {
	Name   string           `json:"name"`
	Groups []string         `json:"groups"`
	Def    *dbadapter.Table `json:"def"`
	// Columns is Layout.Encoded: Def's columns under their names in the cluster.
	Columns json.RawMessage `json:"columns"`
	Layout  *cut.Layout     `json:"-"`
	// Partial says that the sender only caches the table, so no link carries its rows.
	Partial bool `json:"partial,omitempty"`
}

// Progress tells what the sender has gained since it last told, and how many batches it has applied or
// dropped in all. The receiver goes by that count to limit what it has in flight.
type Progress struct {
	Batches uint64
	Have    version.Frontier
}

// Batch carries a cut. The receiver has, or has been sent, all that came before that cut.
type Batch struct {
	// Have is as in Progress. It shows which versions the sender had seen, and so lets the receiver tell a
	// conflict from an ordinary update.
	Have version.Frontier
	// Missing is the pieces that the sender was still missing. The cut may depend on the pieces that it
	// did have, so the receiver's tables are incomplete too until the missing ones arrive.
	Missing version.Frontier
	Cut     *cut.Cut
	// Transfer marks the batches of a transfer, and Piece all but its last.
	Transfer, Piece bool
}

// Route is the sender's place in the spanning tree that cuts follow.
type Route struct {
	Root     Rank `json:"root"`
	Distance int  `json:"distance"`
	// Lazy counts the lazy nodes on the way, the sender among them.
	Lazy int `json:"lazy,omitempty"`
	// Parent says that the receiver is the sender's way to the root.
	Parent bool `json:"parent,omitempty"`
}

// Rank orders nodes for the choice of the tree's root. A node that is not lazy comes first, then the
// one that has run longest, and then the one with the least ID.
type Rank struct {
	Lazy    bool   `json:"lazy,omitempty"`
	Started int64  `json:"started"`
	ID      uint64 `json:"id"`
}

// Pull asks a neighbour outside the tree for all that the sender lacks.
type Pull struct{}

// Offer asks permission for a transfer, when one cut cannot bring the receiver up to date.
type Offer struct {
	Tables []string `json:"tables"`
	// Rows is about how many there are to send, if that is known.
	Rows int64 `json:"rows,omitempty"`
	// PurgeFloors has, for each table in which the receiver missed a purge, the greatest stamp of the
	// purged tombstones.
	PurgeFloors map[string]int64 `json:"floors,omitempty"`
}

// Grant accepts an Offer.
type Grant struct {
	// Empty lists the offered tables in which the sender of the Grant has no rows.
	Empty []string `json:"empty,omitempty"`
	// Resume says, by table, how far an earlier transfer came before it broke off.
	Resume map[string]*cut.Resume `json:"resume,omitempty"`
}

// Compare starts a comparison of one table. One side offers its rows, and the
// other takes those that it needs.
type Compare struct {
	// Group names the comparison, and is the Server Group ID of its SCSP instance.
	Group uint16 `json:"group"`
	Table string `json:"table"`
	// Depth is that of the tree of digests. At zero every row is summarized.
	Depth int `json:"depth"`
	// PurgeFloor, if set, says that the receiver missed tombstones up to this stamp, which the sender has
	// purged. The receiver then offers its rows, so that the sender can find the deleted ones among them.
	// Otherwise the sender offers its baseline rows.
	PurgeFloor int64 `json:"floor,omitempty"`
}

// Digests has the offering side's sums for nodes at one level of the tree of digests.
type Digests struct {
	Group uint16 `json:"group"`
	// Sums has eight bytes for each child of each node that was last said to differ.
	Sums []byte `json:"sums"`
	// Baselines are the baselines that the offerer's rows without a version come from.
	Baselines version.Vector `json:"seeds,omitempty"`
}

// Differ answers Digests with a bit for each sum, which is set if the taking side's sum differs.
type Differ struct {
	Group uint16 `json:"group"`
	Bits  []byte `json:"bits"`
}

// Compared ends a comparison: the taking side has all the rows that it needs.
type Compared struct {
	Group uint16 `json:"group"`
}

// RPC carries bytes for the node's services, which replication does not read.
type RPC struct{ Data []byte }

// ComparisonPacket is a packet of a comparison's SCSP instance, which shares the link.
type ComparisonPacket struct{ Packet []byte }

// Clock says that the sender's clock was set, and what it now reads, as Greeting.Time does.
type Clock struct {
	Time int64 `json:"time"`
}

func (*Clock) kind() kind            { return kindClock }
func (*Greeting) kind() kind         { return kindGreeting }
func (*Catalog) kind() kind          { return kindCatalog }
func (*Progress) kind() kind         { return kindProgress }
func (*Batch) kind() kind            { return kindBatch }
func (*Route) kind() kind            { return kindRoute }
func (*Pull) kind() kind             { return kindPull }
func (*Offer) kind() kind            { return kindOffer }
func (*Grant) kind() kind            { return kindGrant }
func (*Compare) kind() kind          { return kindCompare }
func (*Digests) kind() kind          { return kindDigests }
func (*Differ) kind() kind           { return kindDiffer }
func (*Compared) kind() kind         { return kindCompared }
func (*RPC) kind() kind              { return kindRPC }
func (*ComparisonPacket) kind() kind { return kindComparisonPacket }

// emptyBody returns a body to decode JSON into, or nil for a kind that a later
// release has added.
func emptyBody(k kind) Body {
	switch k {
	case kindGreeting:
		return new(Greeting)
	case kindCatalog:
		return new(Catalog)
	case kindRoute:
		return new(Route)
	case kindHold:
		return new(Hold)
	case kindChanged:
		return new(Changed)
	case kindClock:
		return new(Clock)
	case kindPull:
		return new(Pull)
	case kindOffer:
		return new(Offer)
	case kindGrant:
		return new(Grant)
	case kindCompare:
		return new(Compare)
	case kindDigests:
		return new(Digests)
	case kindDiffer:
		return new(Differ)
	case kindCompared:
		return new(Compared)
	}
	return nil
}
