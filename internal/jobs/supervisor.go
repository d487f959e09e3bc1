package jobs

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/confine/job"
	"methodgate/internal/confine/people"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/feed"
)

// The gateway runs a job whether or not its person could chat. So the supervisor keeps a copy of
// people's jobs, from a listing and then from the feed, and goes through it every second. It turns a job
// off, with a note that it rests, and on again. A run that starts in between is stopped.
const (
	reviewPeriod = time.Second
	listPeriod   = time.Minute      // in case the copy has missed something
	retryPause   = 10 * time.Second // after the gateway has failed
)

// Config is what a [Supervisor] needs.
type Config struct {
	Gateway *upstream.Gateway
	Auth    *authn.Authority
	Report  *report.Reporter

	// CouldChat asks nobody. known is false while the sidecar cannot tell.
	CouldChat func(*authn.Caller) (could, known bool)
	// MayRun is told of each run that starts in a job's conversation, and may ask the gateway about that.
	MayRun func(ctx context.Context, caller *authn.Caller, sessionKey string) bool
	// SignIn returns who someone is by their latest sign-in that lasts. If they have none here, it
	// returns when the last one ended, or the zero time.
	SignIn func(id string) (user authn.User, ended time.Time, ok bool)
}

// A Supervisor is a [feed.Listener]. It is safe for concurrent use.
type Supervisor struct {
	config Config
	wake   chan struct{}

	mu      sync.Mutex                           // guards the rest
	jobs    map[people.Person]map[string]job.Job // by the key of their conversation
	started map[string]job.Job                   // likewise, those in whose conversation a run has begun
	listed  time.Time                            // zero if a listing is due
}

// NewSupervisor returns one that is not running.
func NewSupervisor(config Config) *Supervisor {
	return &Supervisor{
		config:  config,
		wake:    make(chan struct{}, 1),
		jobs:    map[people.Person]map[string]job.Job{},
		started: map[string]job.Job{},
	}
}

// OnConnect has the jobs listed again.
func (s *Supervisor) OnConnect() { s.OnGap() }

// OnGap does so too.
func (s *Supervisor) OnGap() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listed = time.Time{}
}

// OnDisconnect does nothing, since the supervisor has a connection of its own.
func (*Supervisor) OnDisconnect() {}

// OnEvent follows the changes of people's jobs, and notes when a run starts in the conversation of one.
func (s *Supervisor) OnEvent(event *feed.Event) {
	switch string(event.Name) {
	case "cron":
		if stored, ok := job.Parse(event.Payload.Get("job")); ok {
			s.note(stored, event.Payload.Get("action").Text() != "removed")
		}
	case "sessions.changed":
		if event.Payload.Get("phase").Text() == "start" {
			s.noteStart(event.SessionKey)
		}
	}
}

func (s *Supervisor) note(stored job.Job, exists bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.noteLocked(stored, exists)
}

func (s *Supervisor) noteLocked(stored job.Job, exists bool) {
	if s.jobs[stored.Person] == nil {
		s.jobs[stored.Person] = map[string]job.Job{}
	}
	own := s.jobs[stored.Person]
	own[stored.SessionKey] = stored
	if !exists {
		delete(own, stored.SessionKey)
	}
	if len(own) == 0 {
		delete(s.jobs, stored.Person)
	}
}

func (s *Supervisor) noteStart(sessionKey []byte) {
	person, _ := people.OfSession(sessionKey) // nobody has no jobs
	s.mu.Lock()
	defer s.mu.Unlock()
	if stored, ok := s.jobs[person][string(sessionKey)]; ok {
		s.started[stored.SessionKey] = stored
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// Run supervises until ctx ends.
func (s *Supervisor) Run(ctx context.Context) {
	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() { s.checkStarts(ctx) })

	for ctx.Err() == nil {
		pause := reviewPeriod
		if err := s.reviewAll(ctx); err != nil && ctx.Err() == nil {
			s.config.Report.JobsUnsupervised(err)
			pause = retryPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (s *Supervisor) checkStarts(ctx context.Context) {
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		s.mu.Lock()
		started := s.started
		s.started = map[string]job.Job{}
		s.mu.Unlock()
		for _, stored := range started {
			s.checkStart(ctx, stored)
		}
	}
}

func (s *Supervisor) checkStart(ctx context.Context, stored job.Job) {
	defer s.config.Report.Recover("the supervisor of jobs", func() {}) // the job's next run is checked
	caller, known := s.callerOf(stored)
	if !known || caller != nil && s.config.MayRun(ctx, caller, stored.SessionKey) {
		return
	}
	if _, err := s.config.Gateway.Abort(ctx, stored.SessionKey); err != nil && ctx.Err() == nil {
		s.config.Report.RunUnstopped(err)
	}
}

// reviewAll goes on after a job that the gateway will not change, and stops if that cannot be asked at all.
func (s *Supervisor) reviewAll(ctx context.Context) (err error) {
	defer s.config.Report.Recover("the supervisor of jobs", func() { err = report.ErrPanic })
	if err := s.listIfDue(ctx); err != nil {
		return err
	}
	for _, own := range s.byPerson() {
		for rank, stored := range own {
			err := s.review(ctx, stored, rank)
			if why, refused := errors.AsType[*upstream.Rejection](err); refused && why.Final() {
				s.config.Report.JobsUnsupervised(err)
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// listIfDue asks only once after each gap, while nobody has or may have jobs.
func (s *Supervisor) listIfDue(ctx context.Context) error {
	s.mu.Lock()
	isUsed := len(s.jobs) > 0 || s.config.Auth.Policy().HasJobs()
	isDue := s.listed.IsZero() || isUsed && time.Since(s.listed) >= listPeriod
	if isDue {
		s.listed = time.Now()
	}
	s.mu.Unlock()
	if !isDue {
		return nil
	}

	found, err := List(ctx, s.config.Gateway, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.listed = time.Time{}
		return err
	}
	for _, stored := range found { // one that has gone is dropped when it is fetched, or at its event
		s.noteLocked(stored, true)
	}
	return nil
}

// byPerson returns each person's jobs, oldest first.
func (s *Supervisor) byPerson() (all [][]job.Job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, own := range s.jobs {
		all = append(all, slices.SortedFunc(maps.Values(own), func(a, b job.Job) int {
			return cmp.Or(cmp.Compare(a.Created, b.Created), cmp.Compare(a.ID, b.ID))
		}))
	}
	return all
}

// review changes a job if its copy, and then the job itself, is not as it should be. rank counts its person's older jobs.
func (s *Supervisor) review(ctx context.Context, copied job.Job, rank int) error {
	if _, differs := s.wanted(copied, rank); !differs {
		return nil
	}
	stored, found, err := fetch(ctx, s.config.Gateway, copied.ID)
	if err != nil {
		return err
	}
	if !found {
		s.note(copied, false)
		return nil
	}

	if settings, differs := s.wanted(stored, rank); differs {
		record, err := update(ctx, s.config.Gateway, stored, settings.Patch())
		if err != nil {
			return err
		}
		if changed, ok := job.Parse(record); ok {
			stored = changed
		}
	}
	s.note(stored, true)
	return nil
}
