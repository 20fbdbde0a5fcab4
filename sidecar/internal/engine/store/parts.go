package store

// The Store's work is divided among parts, so that a caller sees only what it needs.
// A test in internal/layers says which packages may ask for which part.

// Rows reads the user's rows, each at its version. It changes none.
type Rows struct{ store *Store }

// Rows returns that part of the Store.
func (s *Store) Rows() Rows { return Rows{s} }

// Conflicts reads and edits the tables' conflict logs.
type Conflicts struct{ store *Store }

// Conflicts returns that part of the Store.
func (s *Store) Conflicts() Conflicts { return Conflicts{s} }

// SystemTables reads and writes rowcast's own replicated tables: members and settings.
type SystemTables struct{ store *Store }

// System returns that part of the Store.
func (s *Store) System() SystemTables { return SystemTables{s} }

// Repairs is what an audit, or the recovery from a capture gap, does to a table.
type Repairs struct{ store *Store }

// Repairs returns that part of the Store.
func (s *Store) Repairs() Repairs { return Repairs{s} }

// Caches keeps partial tables, and takes the writes of other nodes' partial tables.
type Caches struct{ store *Store }

// Caches returns that part of the Store.
func (s *Store) Caches() Caches { return Caches{s} }

// Purges drops tombstones, and keeps what must be known of them afterwards.
type Purges struct{ store *Store }

// Purges returns that part of the Store.
func (s *Store) Purges() Purges { return Purges{s} }

// Transfers reads from the database what a peer has missed.
type Transfers struct{ store *Store }

// Transfers returns that part of the Store.
func (s *Store) Transfers() Transfers { return Transfers{s} }

// InitialCopy tracks what a table must receive before its first copy is complete.
type InitialCopy struct{ store *Store }

// InitialCopy returns that part of the Store.
func (s *Store) InitialCopy() InitialCopy { return InitialCopy{s} }

// Schema returns the part of the Store that follows the database's tables.
func (s *Store) Schema() *Schema { return &s.schema }

// Deliveries returns the part of the Store that knows which writes have left this node.
func (s *Store) Deliveries() *Deliveries { return &s.deliveries }
