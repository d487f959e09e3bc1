package confine

import "methodgate/internal/rawjson"

// The gateway lets whoever may answer questions hear, list and answer everybody's. Only
// a question's record names its session, so each use of an id is checked against that.

// OwnsQuestion reports whether a record is of a question to the caller. One that asks for a secret is
// nobody's, since its answer can go into the gateway's own store of secrets.
func (c *Confinement) OwnsQuestion(record rawjson.Value) bool {
	for question := range record.Get("questions").Items() {
		if question.Get("secretStore") != nil || question.Get("isSecret").IsTrue() {
			return false
		}
	}
	return c.IsPerson() && c.owns(record.Get("sessionKey").Unquoted())
}

func (c *Confinement) ownQuestions(records rawjson.Value) rawjson.Value {
	if !records.IsArray() {
		return nil
	}
	return records.Filter(c.OwnsQuestion)
}
