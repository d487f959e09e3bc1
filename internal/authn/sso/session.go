package sso

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/report/health"
)

const (
	idleLife       = 30 * 24 * time.Hour // of a cookie that is not used, and the whole life of a token
	outageGrace    = 4 * time.Hour       // after the last check, while the provider cannot be asked
	maxUncheckable = 12 * time.Hour      // for a sign-in with no refresh token; less if its ID token says so
	retryPause     = 15 * time.Second
)

// A record is a sign-in as its cookie or its token has it.
type record struct {
	ID       string          `json:"id"`
	Identity openid.Identity `json:"who"`
	Refresh  string          `json:"refresh,omitempty"`
	Checked  time.Time       `json:"checked"` // when the provider last agreed
	Expires  time.Time       `json:"expires"`
}

// A session is one sign-in, as this replica knows it. It is an [authn.SignIn].
type session struct {
	service  *Service
	checking sync.Mutex // held while the provider is asked, since it may take each refresh token only once

	mu     sync.Mutex // guards the rest
	record record
	tried  time.Time
	ended  bool
}

// User returns the user according to the provider's latest claims.
func (s *session) User() (authn.User, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return authn.User{}, authn.ErrSignedOut
	}
	until := s.record.Expires
	if s.record.Refresh != "" {
		until = s.record.Checked.Add(s.service.config.Recheck + outageGrace)
	}
	return userOf(s.record.Identity, until, s), nil
}

func (s *session) snapshot() record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.record
}

// resume returns the session of a cookie or a token, which it first checks if that is due. It is nil for any other text.
func (s *Service) resume(sealed string, use purpose, now time.Time) *session {
	kept, ok := unseal[record](s, sealed, use)
	if !ok || !now.Before(kept.Expires) {
		return nil
	}
	found := s.remember(kept)
	found.check(context.Background())
	return found
}

// remember uses the cookie's state if it was verified more recently than the cached state, as it is after a check by another replica.
func (s *Service) remember(kept record) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	found, known := s.sessions.Get(kept.ID)
	if !known {
		found = &session{service: s}
		s.sessions.Add(kept.ID, found)
	}
	found.mu.Lock()
	defer found.mu.Unlock()
	if kept.Checked.After(found.record.Checked) {
		found.record = kept
	}
	return found
}

// due reports whether to ask the provider again. It says so a little early, so that the answer is there in time.
func (s *session) due() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	period := s.service.config.Recheck * 9 / 10
	stale := time.Since(s.record.Checked).Abs() >= period
	rested := time.Since(s.tried) >= min(retryPause, period)
	return !s.ended && s.record.Refresh != "" && stale && rested
}

// check asks the provider again if that is due, and puts the session's connections under what it says.
func (s *session) check(ctx context.Context) {
	if !s.due() {
		return
	}
	s.checking.Lock()
	defer s.checking.Unlock()
	if !s.due() {
		return
	}
	config := &s.service.config
	before := s.snapshot()
	grant, err := config.Provider.Refresh(ctx, before.Refresh, before.Identity)
	refused := errors.Is(err, openid.ErrRefused)

	s.mu.Lock()
	s.tried = time.Now()
	s.ended = s.ended || refused
	s.record.Refresh = cmp.Or(grant.Refresh, s.record.Refresh)
	if err == nil {
		s.record.Identity = grant.Identity
		s.record.Checked = time.Now().Round(0)
	}
	s.mu.Unlock()

	if refused {
		err = nil
	}
	config.Report.Health.Set(health.ProviderDown, err)
	s.service.auth.RenewSignIn(s)
}

// end signs the session out here, and has the provider forget it, which other replicas then learn.
func (s *session) end(ctx context.Context) {
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.service.auth.RenewSignIn(s)
	if err := s.service.config.Provider.Revoke(ctx, s.snapshot().Refresh); err != nil {
		const message = "the provider has not revoked a sign-in, so a sign-out holds only at this replica, until its restart"
		s.service.config.Report.Advise(time.Hour, slog.LevelWarn, message, slog.Any("error", err))
	}
}

// Run checks the sign-ins that have a connection or a request open, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	const atOnce = 16
	places := make(chan struct{}, atOnce)
	var checks sync.WaitGroup
	defer checks.Wait()
	for tick := time.Tick(max(s.config.Recheck/20, 50*time.Millisecond)); ctx.Err() == nil; {
		for signedIn := range s.auth.SignIns() {
			if open, ok := signedIn.(*session); ok && open.due() && ctx.Err() == nil {
				places <- struct{}{}
				checks.Go(func() {
					defer func() { <-places }()
					defer s.config.Report.Recover("a sign-in", func() {}) // it is tried again
					open.check(ctx)
				})
			}
		}
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

// sealed returns the session as a cookie's value or a token.
func (s *session) sealed(use purpose) string {
	kept := s.snapshot()
	kept.Identity.Groups = deciding(kept.Identity, s.service.auth.Policy())
	if kept.Refresh != "" {
		kept.Expires = time.Now().Add(idleLife)
	}
	if text := seal(s.service, kept, use); len(text) <= maxSealedBytes {
		return text
	}
	const message = "the provider's refresh token is too large for a cookie, so a sign-in does not outlast this replica's memory of it"
	s.service.config.Report.Advise(time.Hour, slog.LevelWarn, message)
	kept.Refresh = ""
	kept.Expires = kept.Checked.Add(maxUncheckable)
	kept.Identity.Groups = nil
	return seal(s.service, kept, use)
}

// deciding returns those of a person's groups that choose their key and its rule. There may be
// hundreds of others, and the next check brings them all again.
func deciding(identity openid.Identity, policy *authz.Policy) (groups []string) {
	user := userOf(identity, time.Time{}, nil).ForRules()
	key := policy.KeyFor(user, time.Now())
	if key == nil {
		return nil
	}
	matches := slices.Clone(key.SignIn)
	if rule := key.RuleFor(user); rule != nil {
		matches = slices.Insert(matches, 0, rule.Match)
	}
	const most = 4
	for _, match := range matches {
		isMatched := func(group string) bool {
			return match.Group() != "" && match.Matches(authz.User{SignedIn: true, Groups: []string{group}})
		}
		if i := slices.IndexFunc(identity.Groups, isMatched); i >= 0 && len(groups) < most {
			groups = append(groups, identity.Groups[i])
		}
	}
	return groups
}
