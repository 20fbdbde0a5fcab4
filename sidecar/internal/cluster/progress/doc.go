// Package progress is the one place where a node learns which writes the other
// members have, and waits until it has them too.
//
// A Report says what one member has. Question.Gather asks every reachable member for
// its Report, and returns a Survey of the replies. Await waits until this node covers
// a frontier. Purging, fresh reads and caches are built on those three, and so are
// the two services here: Waiter, which is behind rowcast wait, and LagTracker, which
// knows how far each member is behind this node.
//
// Only wire.go knows how a Report travels between nodes.
package progress
