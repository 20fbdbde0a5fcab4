// Package testkit holds the small helpers that the tests of many packages need.
// It imports nothing of rowcast, so that the tests of any package can use it.
package testkit

import (
	"testing"
	"time"
)

// patience is how long Eventually waits. It is long because a test that passes
// never waits it out, and a busy machine must not make a test fail.
const patience = 2 * time.Minute

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must returns the value of a call that is not expected to fail. It panics if the
// call did fail, since Go lets no other argument stand beside a call's two results.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Eventually waits until condition returns nil. If that takes too long, it ends
// the test with the condition's last error.
func Eventually(t testing.TB, condition func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for {
		err := condition()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting after %v: %v", patience, err)
		}
		time.Sleep(5 * time.Millisecond)
	}
}
