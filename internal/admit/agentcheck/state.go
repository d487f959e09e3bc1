package agentcheck

import (
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/authz"
	"methodgate/internal/upstream/safety"
)

// A state is the gateway's settings at one time, with the verdicts on them. It is safe for concurrent use.
type state struct {
	fileHash    string // empty while the file is invalid
	appliedHash string
	expires     time.Time

	snapshots []safety.Snapshot // each must pass; none if the revision in force is unknown
	verdicts  *lru.Cache[*authz.Key, *safety.Finding]
}

// newState takes the revision in force, which is the zero value if it has never been seen.
func newState(applied, file safety.Revision, inventory safety.Inventory) *state {
	made := &state{fileHash: file.Hash, appliedHash: file.AppliedHash, expires: time.Now().Add(inventoryLife)}
	made.verdicts, _ = lru.New[*authz.Key, *safety.Finding](maxVerdicts) // it fails only for a size below 1
	if applied.Config == nil {
		return made
	}
	made.snapshots = append(made.snapshots, safety.Snapshot{Revision: applied, Inventory: inventory})
	if file.Config != nil && file.Hash != applied.Hash {
		made.snapshots = append(made.snapshots, safety.Snapshot{Revision: file, Inventory: inventory})
	}
	return made
}

// verdict returns why a key's agent may not run, or nil. Each policy has its own copy of a key, so
// a verdict can be kept by that.
func (s *state) verdict(policy *authz.Policy, key *authz.Key) *safety.Finding {
	finding, known := s.verdicts.Get(key)
	if !known {
		finding = s.judge(func(snapshot safety.Snapshot) []safety.Finding { return safety.Check(snapshot, policy, key) })
		s.verdicts.Add(key, finding)
	}
	return finding
}

func (s *state) verdictOnModel(policy *authz.Policy, key *authz.Key, choice Choice) *safety.Finding {
	if choice == (Choice{}) {
		return nil
	}
	return s.judge(func(snapshot safety.Snapshot) []safety.Finding {
		return safety.CheckModel(snapshot, policy, key, choice.Model, choice.Runtime)
	})
}

func (s *state) judge(check func(safety.Snapshot) []safety.Finding) *safety.Finding {
	if len(s.snapshots) == 0 {
		return s.unknownRevision()
	}
	for i, snapshot := range slices.Backward(s.snapshots) { // the file first, since that is where a fix goes
		finding := safety.FirstUnsafe(check(snapshot))
		if finding == nil {
			continue
		}
		if i < len(s.snapshots)-1 {
			finding.Fix = "wait until the gateway has loaded its file, which is right, or restart it"
		}
		return finding
	}
	return nil
}

func (s *state) unknownRevision() *safety.Finding {
	finding := &safety.Finding{
		Unsafe:  true,
		Setting: "gateway.reload",
		Problem: "the gateway runs other settings than its file has, and methodgate has never seen those",
		Fix:     "wait a moment; if this stays, restart the gateway",
	}
	if s.fileHash == "" {
		finding.Setting = "config file"
		finding.Problem = "it is invalid, and methodgate has never seen the settings that the gateway still runs"
		finding.Fix = "correct the error that `openclaw config validate` shows"
	}
	return finding
}
