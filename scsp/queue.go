package scsp

// queue is first in, first out, and lets go of what it pops.
type queue[T any] []T

func (q *queue[T]) push(items ...T) { *q = append(*q, items...) }

func (q *queue[T]) pop() T {
	head := (*q)[0]
	clear((*q)[:1])
	*q = (*q)[1:]
	return head
}
