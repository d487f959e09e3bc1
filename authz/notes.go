package authz

import (
	"iter"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"
)

// An agent with one person may keep notes in its workspace, and those go into the prompt of whoever chats
// with it next. The policy file's notes say whose they are, and go on saying so after that key is revoked.

// A NotesOwner is one entry of the policy file's notes.
type NotesOwner struct {
	Agent  string
	Key    string // its name when the entry was written, for people to read
	Device Hash   // which says who it is, across rotations
}

// NotesOwner returns whose notes an agent keeps, if the policy records that.
func (p *Policy) NotesOwner(agent string) (owner NotesOwner, recorded bool) {
	owner, recorded = p.file.notes[agent]
	return owner, recorded
}

// NotesOwners yields the entries of the file's notes, in no order.
func (p *Policy) NotesOwners() iter.Seq[NotesOwner] { return maps.Values(p.file.notes) }

// MeetsOthersNotes reports whether the key's agent keeps the notes of somebody else. It then starts no run.
func (k *Key) MeetsOthersNotes() bool { return k.meetsOthersNotes }

// markKeysAtOthersNotes must follow the last key that is added.
func (f *File) markKeysAtOthersNotes() {
	for agent, owner := range f.notes {
		for _, key := range f.byAgent[agent] {
			key.meetsOthersNotes = key.Device != owner.Device || key.Sessions != Private
		}
		f.byAgent[agent] = slices.DeleteFunc(f.byAgent[agent], (*Key).MeetsOthersNotes)
	}
}

func (r *fileReader) notes(node *yaml.Node) map[string]NotesOwner {
	all := map[string]NotesOwner{}
	for _, item := range r.items(node, "notes") {
		var owner NotesOwner
		r.fields(item, "an entry of notes", func(field string, at, value *yaml.Node) {
			switch field {
			case "agent":
				owner.Agent = scalar(r, value, parseAgent)
			case "key":
				owner.Key = scalar(r, value, parseKeyName)
			case "device":
				owner.Device = scalar(r, value, parseDevice)
			default:
				r.fail(at, "unknown field "+quote(field)+" in an entry of notes: use agent, key and device")
			}
		})
		if owner.Agent == "" || owner.Key == "" || owner.Device == (Hash{}) {
			r.fail(item, "an entry of notes needs agent, key and device: leave it as methodgate wrote it")
		}
		if _, isSecond := all[owner.Agent]; isSecond {
			r.fail(item, "an agent keeps the notes of one person: remove one of its entries")
		}
		all[owner.Agent] = owner
	}
	return all
}
