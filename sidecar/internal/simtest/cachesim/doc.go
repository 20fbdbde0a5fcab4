// Package cachesim has only tests. They run the real core, table cache, tunnel and progress
// services, goroutines and all, over in-memory databases and links, on the virtual clock of
// testing/synctest. A seed picks the cluster and its faults, but not the order in which goroutines
// run. docs/internals/simulator.md says what is checked.
package cachesim
