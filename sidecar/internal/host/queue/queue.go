// Package queue passes signals and items to another goroutine without ever blocking the
// sender.
package queue

import "sync"

// Signal wakes the receiver of a channel with a buffer of one. Several signals that it has not
// yet taken count as one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Queue is a list that any goroutine may add to and one goroutine takes from. It has no limit,
// so its callers must bound what they put into it.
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
