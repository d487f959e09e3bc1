package jobs

import (
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/confine/job"
)

// This file says whether a job should rest.

// Only the replicas at which someone has signed in can ask the provider about them. Those confirm it in each
// of their jobs. The others go by that, for as long as a sign-in outlasts an outage of the provider.
const (
	confirmPeriod    = time.Hour
	confirmationLife = 4 * time.Hour
)

// wanted returns the settings that a job should have, and whether it has others.
func (s *Supervisor) wanted(stored job.Job, rank int) (settings job.Settings, differs bool) {
	settings = stored.Settings
	if !stored.Enabled || stored.IsOnItsOnlyRun() { // the second would run again after its rest
		return settings, false
	}
	caller, known := s.callerOf(stored)
	mayRun := caller != nil && rank < caller.Who.Key.Jobs
	if mayRun {
		mayRun, known = s.config.CouldChat(caller)
	}
	if !known {
		return settings, false
	}

	settings.Resting = !mayRun
	isConfirmed := true
	if mayRun {
		settings.Model = modelFor(caller, stored.Model)
		isConfirmed = stored.SignIn == nil || time.Since(time.Unix(stored.Confirmed, 0)) < confirmPeriod
	}
	if mayRun && stored.SignIn != nil {
		settings.Confirmed = time.Now().Unix()
	}
	return settings, stored.IsOn() != mayRun || stored.Resting == mayRun || settings.Model != stored.Model || !isConfirmed
}

// callerOf returns a job's person under the policy in force, or nil if they are not let in.
// known is false if that is another replica's to say.
func (s *Supervisor) callerOf(stored job.Job) (caller *authn.Caller, known bool) {
	key := s.config.Auth.Policy().KeyOfPerson(stored.Person)
	if key == nil {
		return nil, true
	}

	user := authn.User{Name: stored.User}
	if stored.SignIn != nil {
		var ended time.Time
		var signedIn bool
		user, ended, signedIn = s.config.SignIn(string(stored.SignIn))
		if !signedIn {
			return nil, ended.Unix() >= stored.Confirmed || time.Since(time.Unix(stored.Confirmed, 0)) > confirmationLife
		}
	}

	caller, err := s.config.Auth.Admit(authn.Credential{Key: key, User: user}.Login())
	if err != nil || caller.NeedsUser() || !caller.Confinement.OwnsJob(stored) {
		return nil, true
	}
	return caller, true
}
