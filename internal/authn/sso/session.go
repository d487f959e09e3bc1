package sso

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/report/health"
)

// retryPause is the time between two questions about a sign-in during an outage.
const retryPause = 15 * time.Second

// A session is a record in the store. It is an [authn.SignIn]. The service's lock guards it.
type session struct {
	service *Service
	owner   *person
	record  record

	asking *job // nil unless the provider is being asked, which may take each refresh token only once
	tried  time.Time
}

// User returns the user according to the provider's latest claims.
func (s *session) User() (authn.User, error) {
	kept := s.snapshot()
	until := kept.Expires
	switch {
	case kept.State == signedOut:
		return authn.User{}, authn.ErrSignedOut
	case kept.State == refused:
		return authn.User{}, authn.ErrGone
	case kept.State == unchecked:
		return authn.User{}, authn.ErrProviderDown
	case kept.Refresh != "":
		until = kept.Checked.Add(s.service.config.Recheck + outageGrace)
	}
	return userOf(kept.Identity, until, s), nil
}

func (s *session) snapshot() record {
	s.service.mu.Lock()
	defer s.service.mu.Unlock()
	return s.record
}

// publish puts the session's connections under its record, and saves that.
func (s *session) publish() {
	s.service.auth.RenewSignIn(s)
	s.service.save(s.owner)
}

// resume returns the session of a cookie or a token, or nil. It takes one that the store lacks, if that
// has what a check needs. So it does one that has been through the provider again at another replica.
func (s *Service) resume(sealed string, use purpose, now time.Time) *session {
	carried, ok := unseal[record](s, sealed, use)
	if !ok || use == forToken && !now.Before(carried.Expires) {
		return nil
	}
	carried = carried.imported(now, s.config.Recheck)
	s.mu.Lock()
	found := s.findLocked(carried)
	isNews := found == nil || found.record.State != signedOut && carried.Began.After(found.record.Began)
	if isNews && carried.State != reference && s.mayTakeLocked(carried, now) {
		found, _ = s.putLocked(carried)
	}
	s.mu.Unlock()
	if found != nil && !found.snapshot().hasEnded() {
		found.ask().wait()
	}
	return found
}

// ask begins a question to the provider if one is due, and returns the one that is open, or nil. A check
// is due a little early, so that its answer is there in time.
func (s *session) ask() *job {
	service := s.service
	service.mu.Lock()
	defer service.mu.Unlock()
	period := service.config.Recheck * 9 / 10
	before := s.record
	switch {
	case s.asking != nil, before.Refresh == "", time.Since(s.tried) < min(retryPause, period):
	case before.State == signedOut:
		s.asking = service.launchLocked(func() { s.settle(before, s.revoke) })
	case before.State == unchecked, time.Since(before.Checked).Abs() >= period:
		s.asking = service.launchLocked(func() { s.settle(before, s.check) })
	}
	return s.asking
}

// settle asks the provider, and publishes the outcome. After a panic the record stays as it was.
func (s *session) settle(before record, question func(record) record) {
	after := before
	defer func() {
		s.apply(before, after)
		s.publish()
	}()
	after = question(before)
}

// apply keeps the outcome of a question, unless the person has come through the provider again meanwhile. If they
// have signed out meanwhile, it keeps only the refresh token, which is then to be revoked.
func (s *session) apply(before, after record) {
	s.service.mu.Lock()
	defer s.service.mu.Unlock()
	s.asking = nil
	switch {
	case s.record.Refresh != before.Refresh:
		return
	case s.record.State != before.State:
		s.record.Refresh = after.Refresh
	default:
		s.record = after
		s.tried = time.Now()
	}
	hasChanged := after.Refresh != before.Refresh || !after.Checked.Equal(before.Checked)
	s.owner.unsaved = s.owner.unsaved || hasChanged
}

// check returns a record with what the provider now says.
func (s *session) check(kept record) record {
	config := &s.service.config
	grant, err := config.Provider.Refresh(s.service.ctx, kept.Refresh, kept.Identity, time.Since(kept.Claimed) < maxUnconfirmed)
	now := time.Now().Round(0)
	kept.Refresh = cmp.Or(grant.Refresh, kept.Refresh)
	if errors.Is(err, openid.ErrRefused) {
		config.Report.Advise(time.Minute, slog.LevelInfo, "the provider has ended a sign-in", slog.Any("error", err))
		config.Report.Health.Set(health.ProviderDown, nil)
		kept.Refresh = ""
		return kept.endedAs(refused, now)
	}
	config.Report.Health.Set(health.ProviderDown, err)
	if err != nil {
		return kept
	}
	kept.State = active
	kept.Identity = grant.Identity
	kept.Checked = now
	kept.Expires = now.Add(idleLife)
	if !grant.CarriedOver {
		kept.Claimed = now
	}
	return kept
}

// revoke has the provider forget a sign-out's refresh token, from which other replicas learn of it.
func (s *session) revoke(kept record) record {
	config := &s.service.config
	err := config.Provider.Revoke(s.service.ctx, kept.Refresh)
	if err != nil {
		const message = "the provider has not revoked a sign-in, so other replicas do not learn of its sign-out"
		config.Report.Advise(time.Hour, slog.LevelWarn, message, slog.Any("error", err))
	}
	if err == nil || errors.Is(err, openid.ErrRefused) {
		kept.Refresh = ""
	}
	return kept
}

// endedAs returns what is kept of a sign-in that has ended, for as long as a cookie or a token of it could be taken into the store.
func (r record) endedAs(why state, now time.Time) record {
	r.State = why
	r.Identity = openid.Identity{Issuer: r.Identity.Issuer, Subject: r.Identity.Subject}
	r.Expires = now.Add(idleLife)
	return r
}

// signOut ends a cookie's sign-in, whether the store has it or not.
func (s *Service) signOut(carried record) {
	s.mu.Lock()
	if known := s.findLocked(carried); known != nil {
		carried = known.record
	}
	ended, saved := s.putLocked(carried.endedAs(signedOut, time.Now().Round(0)))
	var revoked *job
	if ended != nil {
		check := ended.asking
		revoked = s.launchLocked(func() {
			check.finish() // which may bring another refresh token
			ended.ask().finish()
		})
	}
	s.mu.Unlock()
	saved.wait()
	revoked.wait()
}

// Latest returns who someone is, by the sign-in of theirs that was checked last, and has that checked again when it is
// due. If they have none that lasts, it returns when the last one ended, or the zero time. It may be called on nil.
func (s *Service) Latest(id string) (user authn.User, ended time.Time, ok bool) {
	if s == nil {
		return authn.User{}, time.Time{}, false
	}
	var latest *session
	s.mu.Lock()
	for _, known := range cmp.Or(s.people[s.fileOf(id)], &person{}).sessions {
		if endedAt := known.record.Expires.Add(-idleLife); known.record.hasEnded() && endedAt.After(ended) {
			ended = endedAt
		}
		if !known.record.hasEnded() && (latest == nil || known.record.Checked.After(latest.record.Checked)) {
			latest = known
		}
	}
	s.mu.Unlock()
	if latest == nil {
		return authn.User{}, ended, false
	}

	latest.ask()
	user, err := latest.User()
	return user, ended, err == nil
}
