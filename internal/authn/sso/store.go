package sso

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"methodgate/internal/durable"
)

// This file keeps the sign-ins: all of them in memory, and each person's in one sealed file.

const (
	storeFolder = "sign-ins"
	storeFormat = 1

	maxPerPerson = 32 // those that have ended included
	maxPeople    = 100_000
)

// A person has the sign-ins of one account at the provider. The service's lock guards all but saving.
type person struct {
	name     string // of their file
	sessions []*session
	unsaved  bool

	// forgot is when a record of theirs was last lost. That may have been a sign-out, so no cookie or
	// token of a sign-in that had begun by then is taken into the store.
	forgot time.Time

	saving sync.Mutex // held through a write, so that an older state never replaces a newer
}

// A personFile is what a person's file has under its seal.
type personFile struct {
	Format  int       `json:"format"`
	Forgot  time.Time `json:"forgot,omitzero"`
	SignIns []record  `json:"sign_ins"`
}

func (s *Service) nameFor(kept record) string { return s.fileOf(idOf(kept.Identity)) }

func (s *Service) fileOf(id string) string { return digest(s.config.Provider.Client() + id) }

// findLocked returns the session that a record names, or nil.
func (s *Service) findLocked(named record) *session {
	owner := s.people[s.nameFor(named)]
	if owner == nil {
		return nil
	}
	i := slices.IndexFunc(owner.sessions, func(known *session) bool { return known.record.ID == named.ID })
	if i < 0 {
		return nil
	}
	return owner.sessions[i]
}

// mayTakeLocked reports whether a sign-in that the store lacks is still in time, and cannot be one that it has forgotten.
func (s *Service) mayTakeLocked(carried record, now time.Time) bool {
	forgot := s.forgot
	if owner := s.people[s.nameFor(carried)]; owner != nil {
		forgot = owner.forgot
	}
	return now.Before(carried.Expires) && carried.Began.After(forgot)
}

// putLocked adds or replaces a record, and puts the session's connections under it. It returns nil if the store is full.
func (s *Service) putLocked(kept record) (*session, *job) {
	found := s.findLocked(kept)
	if found == nil {
		name := s.nameFor(kept)
		if s.people[name] == nil && len(s.people) >= maxPeople {
			s.config.Report.Advise(time.Hour, slog.LevelError, "100,000 people have a sign-in, so no others can sign in")
			return nil, nil
		}
		if s.people[name] == nil {
			s.people[name] = &person{name: name, forgot: s.forgot}
		}
		found = &session{service: s, owner: s.people[name]}
		s.makeRoomLocked(found.owner)
		found.owner.sessions = append(found.owner.sessions, found)
	}
	found.record = kept
	found.tried = time.Time{}
	found.owner.unsaved = true
	return found, s.launchLocked(found.publish)
}

// makeRoomLocked drops one of a person's own sign-ins if they have the most: one that has ended, or else the one longest unused.
func (s *Service) makeRoomLocked(owner *person) {
	if len(owner.sessions) < maxPerPerson {
		return
	}
	i := slices.IndexFunc(owner.sessions, func(known *session) bool { return known.record.hasEnded() })
	if i < 0 {
		oldest := slices.MinFunc(owner.sessions, func(a, b *session) int { return a.record.Checked.Compare(b.record.Checked) })
		i = slices.Index(owner.sessions, oldest)
	}
	dropped := owner.sessions[i]
	dropped.record.State = signedOut
	owner.sessions = slices.Delete(owner.sessions, i, i+1)
	owner.forgot = time.Now().Round(0)
	s.launchLocked(func() { s.auth.RenewSignIn(dropped) })
}

// load reads every person's file. If it cannot tell who has signed out, everybody signs in again.
func (s *Service) load() {
	if s.folder == "" {
		return
	}
	entries, err := os.ReadDir(s.folder)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.config.Report.Log.Error("cannot read the sign-ins in METHODGATE_STATE_DIR, so everybody signs in again", slog.Any("error", err))
		s.forgot = time.Now()
	}
	for _, entry := range entries {
		if !strings.Contains(entry.Name(), ".") { // which a write that was cut short leaves
			s.people[entry.Name()] = s.loadPerson(entry)
		}
	}
}

func (s *Service) loadPerson(entry fs.DirEntry) *person {
	owner := &person{name: entry.Name()}
	text, err := os.ReadFile(filepath.Join(s.folder, owner.name))
	stored, ok := unseal[personFile](s, string(text), forStore)
	if err != nil || !ok || stored.Format != storeFormat {
		const message = "some sign-ins in METHODGATE_STATE_DIR cannot be read, as after a new gateway token; those people sign in again"
		s.config.Report.Advise(time.Hour, slog.LevelWarn, message)
		owner.forgot = time.Now()
		if info, err := entry.Info(); err == nil {
			owner.forgot = info.ModTime().Add(time.Second) // a file's clock is coarser than ours
		}
		return owner
	}
	owner.forgot = stored.Forgot
	for _, kept := range stored.SignIns {
		owner.sessions = append(owner.sessions, &session{service: s, owner: owner, record: kept})
	}
	return owner
}

// save writes a person's file if it is out of date. After a failure their sign-ins go on in memory, and the next sweep tries again.
func (s *Service) save(owner *person) {
	owner.saving.Lock()
	defer owner.saving.Unlock()
	s.mu.Lock()
	isDue := owner.unsaved && s.folder != ""
	owner.unsaved = false
	stored := personFile{Format: storeFormat, Forgot: owner.forgot}
	for _, known := range owner.sessions {
		stored.SignIns = append(stored.SignIns, known.record)
	}
	s.mu.Unlock()
	if !isDue {
		return
	}
	err := os.MkdirAll(s.folder, 0o700)
	if err == nil {
		_, err = durable.Replace(filepath.Join(s.folder, owner.name), strings.NewReader(seal(s, stored, forStore)))
	}
	if err != nil {
		const message = "cannot save sign-ins in METHODGATE_STATE_DIR, so a restart could end a sign-in, or undo a sign-out"
		s.config.Report.Advise(time.Minute, slog.LevelError, message, slog.Any("error", err))
		s.mu.Lock()
		owner.unsaved = true
		s.mu.Unlock()
	}
}

// sweep drops what has expired, and saves what is unsaved. It returns the sign-outs that the provider has yet to hear of.
func (s *Service) sweep(now time.Time) (unrevoked []*session) {
	var unsaved []*person
	s.mu.Lock()
	for name, owner := range s.people {
		owner.sessions = slices.DeleteFunc(owner.sessions, func(known *session) bool { return now.After(known.record.Expires) })
		for _, known := range owner.sessions {
			if known.record.State == signedOut && known.record.Refresh != "" {
				unrevoked = append(unrevoked, known)
			}
		}
		if len(owner.sessions) == 0 && now.After(owner.forgot.Add(idleLife)) {
			delete(s.people, name)
			s.removeLocked(owner)
		} else if owner.unsaved {
			unsaved = append(unsaved, owner)
		}
	}
	s.mu.Unlock()
	for _, owner := range unsaved {
		s.save(owner)
	}
	return unrevoked
}

// removeLocked is under the lock, so that it cannot remove the file of a sign-in that has just begun.
func (s *Service) removeLocked(owner *person) {
	if s.folder != "" {
		_ = os.Remove(filepath.Join(s.folder, owner.name)) // all that is in it has expired
	}
}
