package ledger

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/rowcast/rowcast/dbadapter"
)

// A ledger key is one of these bytes, a table's number, and then what the
// comment says. They are stored: never reuse one. Package spelling has 'a'.
const (
	Node             = 'n' // nothing; the number is zero
	Sync             = 's' // likewise; rewritten to make a commit wait for the disk
	TableNames       = 'l' // likewise; the names of all the database's tables
	TableState       = 't' // nothing
	Vector           = 'v' // an origin
	Pages            = 'p' // a page's name
	Journal          = 'j' // a generation, an origin, a sequence, and a tie-breaker
	Parked           = 'h' // a row's key
	ExtraColumns     = 'x' // a row's key
	ColumnVersions   = 'c' // a row's key
	PossibleDeletes  = 'w' // a row's key
	ReplacedRows     = 'd' // a row's key
	PurgedKeys       = 'g' // nothing
	Partitions       = 'q' // nothing
	SuspendedChanges = 'u' // a row's key
	LeftOut          = 'm' // a row's key
	Outbox           = 'o' // a row's key
	SystemRows       = 'r' // the key of a row of a system table
)

// nameBytesMax is the longest name that goes into a ledger key as it is. A
// longer one is hashed, and kept in the value.
const nameBytesMax = 255

const PrefixBytes = 5

func Prefix(kind byte, number uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte{kind}, number))
}

func Key[Name ~string](kind byte, number uint32, name Name) string {
	var space [64]byte
	key := binary.BigEndian.AppendUint32(append(space[:0], kind), number)
	if len(name) > nameBytesMax {
		sum := sha256.Sum256([]byte(name))
		return string(append(append(key, 0xFF), sum[:]...))
	}
	return string(append(key, name...))
}

func Keys(kind byte, number uint32, keys []dbadapter.Key) []string {
	out := make([]string, len(keys))
	for i, key := range keys {
		out[i] = Key(kind, number, key)
	}
	return out
}

// PrefixEnd is the least key above all that start with p.
func PrefixEnd(p string) string {
	end := []byte(p)
	for end[len(end)-1] == 0xFF {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return string(end)
}
