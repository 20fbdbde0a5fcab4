// Package queue passes news and items to another goroutine without ever blocking.
package queue

import "sync"

// Signal wakes the receiver of a channel that has room for one. Signals that
// it has not yet taken count as one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Queue has one taker. Its callers bound what they put into it.
type Queue[Item any] struct {
	mu    sync.Mutex
	items []Item
	ready chan struct{}
}

// NewQueue returns an empty queue.
func NewQueue[Item any]() *Queue[Item] { return &Queue[Item]{ready: make(chan struct{}, 1)} }

// Put adds items.
func (q *Queue[Item]) Put(items ...Item) {
	if len(items) > 0 {
		q.mu.Lock()
		q.items = append(q.items, items...)
		q.mu.Unlock()
		Signal(q.ready)
	}
}

// Ready yields after a Put. Take may find nothing even so.
func (q *Queue[Item]) Ready() <-chan struct{} { return q.ready }

// Take empties the queue.
func (q *Queue[Item]) Take() (items []Item) {
	q.mu.Lock()
	defer q.mu.Unlock()
	items, q.items = q.items, nil
	return items
}
