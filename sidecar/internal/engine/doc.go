// Package engine holds no code. The packages below it are the part of rowcast that decides
// things. They have no goroutine, socket or clock, so the simulator runs exactly what a node runs.
//
//	version   stamps, dots and vectors: who wrote a row, and who has seen the write
//	cut       the form in which rows travel
//	merge     what becomes of one arriving row: a pure decision, with a policy for each table
//	ledger    the keys, pages and overlays of rowcast's own key-value table
//	store     one database's replicated state: drains its log, and applies cuts to it
//	keyalias  one key for a row that the two engines spell differently
//	digest    finds the ranges of keys in which two copies differ
//	wire      the messages between neighbours, and their bytes
//	replica   which cuts go to which neighbour, and when
//	pack      the small binary encodings that the others share
//
// # The way of a row
//
// The application updates a row on node A.
//
//  1. A trigger logs the row's key and the time in the changes table, in the application's transaction.
//  2. The database adapter tells of news, and the replica has the store drain (store/drain.go). The store
//     reads the log and the rows that it names in one snapshot. It gives each row a version
//     (store/record.go), and announces them together as a cut.
//  3. The replica puts the cut in its tail. Each link's sender (replica/sender.go) passes it on, once the
//     neighbour has all that came before it. A neighbour that is too far behind is served from the database.
//  4. On node B, the link's receiver (replica/receiver.go) queues the cut, and hands it to Store.Apply.
//  5. For each row, the store gathers the facts (store/decide.go), merge.Decide says what becomes of it,
//     and the store carries that out (store/write.go). Rows, versions and the vector commit together.
//     If B's application wrote one of those rows meanwhile, the store drains that first (store/transact.go).
//  6. B's store announces what it took as a cut of its own, and so step 3 repeats for B's other neighbours.
//
// docs/internals/glossary.md defines the words.
package engine
