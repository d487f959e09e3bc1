package sso

import (
	"context"
	"time"
)

// This file runs what is slow, a question to the provider or a write, beside the requests.

const (
	patience   = 1500 * time.Millisecond // of all requests with one job, from its start
	maxChecks  = 64                      // that no request has asked for, at once
	sweepEvery = time.Minute
)

// A job is work in the background. The methods of nil return at once.
type job struct {
	done  chan struct{}
	began time.Time
}

// launchLocked returns nil once the service is closed.
func (s *Service) launchLocked(work func()) *job {
	if s.closed {
		return nil
	}
	begun := &job{done: make(chan struct{}), began: time.Now()}
	s.jobs.Go(func() {
		defer close(begun.done)
		defer s.config.Report.Recover("a sign-in", func() {}) // it is tried again
		work()
	})
	return begun
}

// wait is for a request, which goes on with what is known if the job takes too long.
func (j *job) wait() {
	if j == nil {
		return
	}
	select {
	case <-j.done:
	case <-time.After(patience - time.Since(j.began)):
	}
}

func (j *job) finish() {
	if j != nil {
		<-j.done
	}
}

// Run checks the sign-ins that have a connection or a request open, and sweeps the store, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	slots := make(chan struct{}, maxChecks)
	var swept time.Time
	for tick := time.Tick(min(max(s.config.Recheck/20, 50*time.Millisecond), 15*time.Second)); ctx.Err() == nil; {
		var all []*session
		for _, signIn := range s.auth.SignIns() {
			all = append(all, signIn.(*session))
		}
		if time.Since(swept) >= min(sweepEvery, s.config.Recheck) {
			swept = time.Now()
			all = append(all, s.sweep(swept)...)
		}
		for _, open := range all {
			select {
			case slots <- struct{}{}:
				go func(question *job) {
					question.finish()
					<-slots
				}(open.ask())
			case <-ctx.Done():
				return
			}
		}
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

// Close gives the open questions a moment, since an answer may have the only refresh token that still works, and saves the store.
func (s *Service) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	defer s.cancel()
	defer time.AfterFunc(3*time.Second, s.cancel).Stop()
	s.jobs.Wait()
	s.sweep(time.Now())
	s.config.Provider.Close()
}
