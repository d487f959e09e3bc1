package confine

import (
	"cmp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// The gateway scores a hit by how rare its words are in all of the agent's conversations. So
// a score, the order of the hits and the choice of the best ones all tell what others have
// written. Among people, the gateway therefore searches only the caller's sessions and is
// asked for all the hits that it will give, and the sidecar orders those by their time.

const (
	defaultHits    = 10
	allHits        = 25  // the gateway gives no more
	maxSearchedFor = 200 // sessions that it takes by key
)

func hasSeveralWords(query string) bool {
	return strings.ContainsFunc(strings.TrimFunc(query, trimmedByJavaScript), trimmedByJavaScript)
}

// searchOwnSessions names a shared key's latest sessions in its search. No filter of the
// gateway's leaves people's out, and their hits would take the places of the key's own.
func (c *Confinement) searchOwnSessions(request *Checked, ask Asker) error {
	rows, err := c.ownRows(request.Params.Get("scope").Object(), ask)
	if err != nil {
		return err
	}
	var keys []rawjson.Value
	for _, row := range rows[:min(len(rows), maxSearchedFor)] {
		keys = append(keys, row.Get("key"))
	}
	if len(keys) == 0 { // the gateway wants one
		keys = append(keys, rawjson.String(c.head+NewUUID()))
	}
	request.Params = request.Params.Without("scope").With("agentId", rawjson.String(c.Agent)).With("sessionKeys", rawjson.Array(keys))
	return nil
}

// ownHits leaves the caller's hits in the answer to a search, with their sessions' rows.
func (c *Confinement) ownHits(written rawjson.Value, call Call) (rawjson.Value, *refusal.Refusal) {
	answer := written.Object()
	if !answer.Get("results").IsArray() {
		return nil, Unreadable()
	}
	hits := slices.DeleteFunc(slices.Collect(answer.Get("results").Items()), func(hit rawjson.Value) bool {
		return !c.ownsMention(hit.Object(), "sessionKey")
	})
	rows := slices.Collect(answer.Get("sessions").Items())
	if c.amongPeople() {
		truncated := answer.Get("truncated").IsTrue()
		if truncated && call.severalWords { // with one word, its rarity weighs the same in every hit
			const advice = "more than 25 messages have these words: add a word, or search for only one"
			return nil, refusal.New(refusal.Invalid, authz.OutsidePerson, advice)
		}
		answer = nil
		if truncated || len(hits) > call.page.limit {
			answer = answer.With("truncated", rawjson.Bool(true))
		}
		hits = latestFirst(hits)[:min(len(hits), call.page.limit)]
		rows = c.rowsOf(hits, rows)
	}
	rows = slices.DeleteFunc(rows, func(row rawjson.Value) bool { return !c.ownsRow(row.Object()) })
	for i, row := range rows {
		rows[i] = c.unlink(row)
	}
	return answer.With("results", rawjson.Array(hits)).With("sessions", rawjson.Array(rows)).Value(), nil
}

// latestFirst orders hits by their time, and gives them scores that say no more than that.
func latestFirst(hits []rawjson.Value) []rawjson.Value {
	slices.SortFunc(hits, func(a, b rawjson.Value) int {
		byTime := cmp.Compare(b.Get("timestamp").Int(), a.Get("timestamp").Int())
		return cmp.Or(byTime, cmp.Compare(a.Get("messageId").Text(), b.Get("messageId").Text()))
	})
	for i, hit := range hits {
		known := hit.Pick("sessionKey", "sessionId", "messageId", "role", "timestamp", "snippet")
		hits[i] = known.With("score", rawjson.Int(int64(allHits-i))).Value()
	}
	return hits
}

// rowsOf returns the rows of the hits' sessions, in the order of the hits. A search by keys
// comes with none, so those are asked for.
func (c *Confinement) rowsOf(hits, given []rawjson.Value) (rows []rawjson.Value) {
	for _, hit := range hits {
		key := hit.Get("sessionKey").Text()
		isItsRow := func(row rawjson.Value) bool { return row.Get("key").Text() == key }
		if slices.ContainsFunc(rows, isItsRow) {
			continue
		}
		if i := slices.IndexFunc(given, isItsRow); i >= 0 {
			rows = append(rows, given[i])
		} else if row, err := describe(key, c.ask); err == nil && row != nil {
			rows = append(rows, row.Value())
		}
	}
	return rows
}
