package dbadapter

// Table describes a table. Peers exchange descriptions as JSON, so each field
// is data and none is SQL to run.
type Table struct {
	// Name is "table", or "schema.table" outside PostgreSQL's schema public.
	Name string `json:"name"`
	// Schema is the PostgreSQL schema that Name starts with, if it does.
	Schema string `json:"schema,omitempty"`
	Engine Engine `json:"engine"`

	// Columns are those whose values replicate; a Row has one value for each.
	Columns     []Column     `json:"columns"`
	PrimaryKey  []int        `json:"primary_key,omitempty"`
	Indexes     []Index      `json:"indexes,omitempty"`
	ForeignKeys []ForeignKey `json:"foreign_keys,omitempty"`
	// Omitted names in plain words what the table has and this description
	// lacks, such as a CHECK, a computed column or an expression index.
	Omitted []string `json:"omitted,omitempty"`
	// WithoutRowid, Strict and Autoincrement are SQLite's options of those names.
	WithoutRowid  bool `json:"without_rowid,omitempty"`
	Strict        bool `json:"strict,omitempty"`
	Autoincrement bool `json:"autoincrement,omitempty"`

	// Key is the identity of a row, as indexes into Columns. The node sets it.
	Key []int `json:"key,omitempty"`
	// Number stands for the table in the log. The node sets it, and never
	// reuses one. From Describe it is the number that the table's triggers log
	// under, or zero: that is how a renamed table is known again.
	Number uint32 `json:"-"`
	// Unfit, if not empty, says why the table cannot replicate, and the remedy.
	Unfit string `json:"-"`
	// OID tells the table from a copy that has taken its name. It is zero if the engine has none.
	OID uint32 `json:"-"`
	// NewerThanLedger says that the table is known to have been created since the ledger last took any rows.
	NewerThanLedger bool `json:"-"`
	// Partitions are those that hold rows, at any depth.
	Partitions []Partition `json:"-"`
}

// Partition describes a partition. It is stored, and never sent.
type Partition struct {
	OID uint32 `json:"oid"`
	// Bound is the condition that its rows meet, in the engine's own words.
	Bound string `json:"bound"`
	// Key is the names that the table's key columns have in Bound. The node sets it.
	Key []string `json:"key"`
}

// Column describes a column.
type Column struct {
	Name string `json:"name"`
	// Type is the type as its engine spells it.
	Type  string `json:"type,omitempty"`
	Class Class  `json:"class,omitempty"`
	// Size is a length in characters, a precision in decimal digits, or the
	// bytes of an integer or a float. Scale counts the digits kept after the
	// point, of a decimal or of a second. Both are zero where there is no limit.
	Size  int `json:"size,omitempty"`
	Scale int `json:"scale,omitempty"`
	// Labels are the values of an enum, in order.
	Labels []string `json:"labels,omitempty"`
	// ElementLabels are the Labels of the elements of an array of enums.
	ElementLabels []string `json:"element_labels,omitempty"`
	// Base is the type beneath Type, where that is a PostgreSQL domain.
	Base string `json:"base,omitempty"`

	Fold    Fold     `json:"fold,omitempty"`
	NotNull bool     `json:"not_null,omitempty"`
	Default *Default `json:"default,omitempty"`
	// Serial says that the database numbers the column when given no value.
	Serial bool `json:"serial,omitempty"`
	// ID survives a rename and is not reused. It is zero if the engine has none.
	ID int `json:"-"`
}

// Class is what a column's values mean, whatever the engine. It is sent.
type Class string

// The classes, each with the Kind that PostgreSQL's values take. A SQLite column
// gets its class from its declared type, and may hold any Kind.
const (
	ClassAny       Class = ""          // SQLite only: no declared meaning
	ClassInteger   Class = "integer"   // Int
	ClassFloat     Class = "float"     // Float
	ClassDecimal   Class = "decimal"   // Text
	ClassBool      Class = "bool"      // Int, 0 or 1
	ClassText      Class = "text"      // Text
	ClassBlob      Class = "blob"      // Blob
	ClassUUID      Class = "uuid"      // Text
	ClassDate      Class = "date"      // Text, ISO
	ClassTime      Class = "time"      // Text, ISO
	ClassTimestamp Class = "timestamp" // Text, ISO, without a zone
	ClassInstant   Class = "instant"   // Text, ISO, ending in +00
	ClassJSON      Class = "json"      // Text
	ClassOther     Class = "other"     // Text, as PostgreSQL prints it
)

// Fold says which different texts a column treats as equal. It is sent.
type Fold string

// The folds.
const (
	FoldNone   Fold = ""
	FoldASCII  Fold = "ascii"  // SQLite's NOCASE
	FoldCase   Fold = "case"   // PostgreSQL's citext
	FoldSpaces Fold = "spaces" // trailing spaces: SQLite's RTRIM, PostgreSQL's char(n)
)

// Default is a column's default, where it is one that both engines can state.
type Default struct {
	Kind DefaultKind `json:"kind"`
	// Text is the number's digits, the string itself, or the blob in hex.
	Text string `json:"text,omitempty"`
}

// DefaultKind is the form of a Default. It is sent.
type DefaultKind string

// The forms of a default.
const (
	DefaultNumber DefaultKind = "number" // booleans too, as 0 and 1
	DefaultText   DefaultKind = "text"
	DefaultBlob   DefaultKind = "blob"
	DefaultNow    DefaultKind = "now"
	DefaultToday  DefaultKind = "today"
	DefaultTime   DefaultKind = "time"
	DefaultUUID   DefaultKind = "uuid" // a random one
)

// Index is an index on whole columns and on every row, other than the primary key.
type Index struct {
	Name    string `json:"name"`
	Columns []int  `json:"columns"`
	Unique  bool   `json:"unique,omitempty"`
	// Folds has one Fold for each of Columns, if any differs from the column's own.
	Folds []Fold `json:"folds,omitempty"`
}

// ForeignKey is a reference to another table, or to the same one.
type ForeignKey struct {
	Columns       []int    `json:"columns"`
	Parent        string   `json:"parent"` // a Table.Name
	ParentColumns []string `json:"parent_columns"`
	OnDelete      Action   `json:"on_delete,omitempty"`
	OnUpdate      Action   `json:"on_update,omitempty"`
	Deferred      bool     `json:"deferred,omitempty"`
}

// Action is what a foreign key does when its parent goes. It is sent.
type Action string

// The actions.
const (
	NoAction   Action = ""
	Restrict   Action = "restrict"
	Cascade    Action = "cascade"
	SetNull    Action = "set null"
	SetDefault Action = "set default"
)
