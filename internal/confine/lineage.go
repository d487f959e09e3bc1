package confine

import (
	"errors"
	"slices"

	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
)

// The owner can fork a person's session. The fork has the person's words, and a key with no
// prefix. Only its row says where it came from, and the row of a fork of that fork names only
// the first. A fork can be made into another agent, too. So while there are people, a shared key
// sees a session only once its whole line of ancestors is known to be nobody's.

// maxAncestors bounds the questions about one session. A longer line counts as a person's.
const maxAncestors = 32

// describe returns a session's row, or nil if there is no such session.
func describe(sessionKey string, ask Asker) (rawjson.Object, error) {
	answer, err := ask("sessions.describe", rawjson.Object{}.With("key", rawjson.String(sessionKey)))
	if err != nil {
		return nil, err
	}
	session := answer.Get("session")
	if session.IsNull() {
		return nil, nil
	}
	row := session.Object()
	if row == nil {
		return nil, errors.New("the gateway's description of a session cannot be read")
	}
	return row, nil
}

// origins returns the keys of the sessions that a row, or an event, says that it was made from.
func origins(row rawjson.Object) (keys []string) {
	for _, link := range []rawjson.Value{row.Get("spawnedBy"), row.Get("parentSessionKey"), row.Get("forkSource").Get("sessionKey")} {
		if key := link.Text(); key != "" && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// madeFromOther reports whether a row's session was made from that of another person than the caller.
func (c *Confinement) madeFromOther(row rawjson.Object, ask Asker) (bool, error) {
	line := origins(row)
	for i := 0; i < len(line); i++ {
		if people.NamesOther([]byte(line[i]), c.Person) || i == maxAncestors {
			return true, nil
		}
		if !c.tracesForks {
			continue
		}
		ancestor, err := describe(line[i], ask)
		if err != nil {
			return false, err
		}
		for _, key := range origins(ancestor) {
			if !slices.Contains(line, key) {
				line = append(line, key)
			}
		}
	}
	return false, nil
}

// ownsRow reports whether a session's row is the caller's to see.
func (c *Confinement) ownsRow(row rawjson.Object) bool {
	return c.owns(row.Get("key").Unquoted()) && c.madeFromOwn(row)
}

func (c *Confinement) madeFromOwn(row rawjson.Object) bool {
	other, err := c.madeFromOther(row, c.ask)
	return !other && err == nil
}

// ownsMention is ownsRow for an event or a search's hit, whose named member is the session's
// key. Those need not say what the session was made from.
func (c *Confinement) ownsMention(mention rawjson.Object, name string) bool {
	key := mention.Get(name).Unquoted()
	if !c.owns(key) || !c.madeFromOwn(mention) {
		return false
	}
	if !c.tracesForks {
		return true
	}
	row, err := describe(string(key), c.ask)
	return err == nil && c.madeFromOwn(row)
}
