package main

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

// A logQueue writes lines on a goroutine of its own, so that a reader which has stalled holds nothing up.
// It is safe for concurrent use.
type logQueue struct {
	lines   chan []byte
	unsent  atomic.Int64 // bytes, with those of the line that is being written
	dropped atomic.Uint64
}

// newLogQueue starts a goroutine that lasts as long as the process.
func newLogQueue(to io.Writer) *logQueue {
	const maxLines = 4096
	queue := &logQueue{lines: make(chan []byte, maxLines)}
	go func() {
		for line := range queue.lines {
			if _, err := to.Write(line); err != nil {
				queue.dropped.Add(1)
			}
			queue.unsent.Add(-int64(len(line)))
		}
	}()
	return queue
}

// Write takes one line, and drops it if the queue is full.
func (q *logQueue) Write(line []byte) (int, error) {
	const maxBytes = 4 << 20
	if q.unsent.Add(int64(len(line))) <= maxBytes {
		select {
		case q.lines <- bytes.Clone(line):
			return len(line), nil
		default:
		}
	}
	q.unsent.Add(-int64(len(line)))
	q.dropped.Add(1)
	return len(line), nil
}

// flush waits until all lines are written, for a second at most.
func (q *logQueue) flush() {
	for deadline := time.Now().Add(time.Second); q.unsent.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}
