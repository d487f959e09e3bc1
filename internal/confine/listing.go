package confine

import (
	"cmp"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// The gateway takes one search text, and cannot leave sessions out. So its paging is
// wrong for a person who searches, and for a shared key beside people. Then the sidecar
// asks for all rows, and cuts the page itself.
type page struct {
	offset, limit int
	search        string // in lower case
}

const (
	defaultPageSize = 100  // as at the gateway
	allRows         = 5000 // it archives the oldest beyond that

	defaultHits = 10 // of a search in conversations
	allHits     = 25
)

// takePaging moves the paging out of a listing's params.
func takePaging(params rawjson.Object, search string, usual, most int64) (*page, rawjson.Object) {
	bounded := func(name string) int64 { return min(max(params.Get(name).Int(), 0), most) }
	wanted := &page{offset: int(bounded("offset")), limit: int(cmp.Or(bounded("limit"), usual)), search: search}
	return wanted, params.Without("offset").With("limit", rawjson.Int(most))
}

// ownPage leaves the caller's rows in a listing. wanted is nil if the gateway has cut the page.
func (c *Confinement) ownPage(written rawjson.Value, wanted *page) rawjson.Value {
	listing := written.Object()
	if !listing.Get("sessions").IsArray() {
		return nil
	}
	rows := slices.Collect(listing.Get("sessions").Items())
	sent := len(rows)
	rows = slices.DeleteFunc(rows, func(row rawjson.Value) bool {
		return !c.ownsRow(row.Object(), "key") || wanted != nil && !c.matches(row, wanted.search)
	})
	if wanted != nil {
		total := len(rows)
		end := min(wanted.offset+wanted.limit, total)
		rows = rows[min(wanted.offset, total):end]
		next := rawjson.Value("null")
		if end < total {
			next = rawjson.Int(int64(end))
		}
		listing = listing.With("count", rawjson.Int(int64(len(rows))))
		listing = listing.With("totalCount", rawjson.Int(int64(total)))
		listing = listing.With("limitApplied", rawjson.Int(int64(wanted.limit)))
		listing = listing.With("nextOffset", next)
		listing = listing.With("hasMore", rawjson.Bool(end < total))
		if wanted.offset > 0 {
			listing = listing.With("offset", rawjson.Int(int64(wanted.offset)))
		}
	} else if removed := int64(sent - len(rows)); removed > 0 {
		listing = listing.With("count", rawjson.Int(int64(len(rows))))
		listing = listing.With("totalCount", rawjson.Int(max(listing.Get("totalCount").Int()-removed, 0)))
	}
	if c.IsPerson() || c.besidePeople {
		listing = listing.Without("owners", "path") // which are about all of the agent's sessions
	}
	for i, row := range rows {
		rows[i] = c.unlink(row)
	}
	return listing.With("sessions", rawjson.Array(rows)).Value()
}

// matches looks for a text where the gateway would, in a row as the client will see it.
func (c *Confinement) matches(row rawjson.Value, search string) bool {
	if search == "" {
		return true
	}
	searched := row.Pick("key", "label", "autoLabel", "displayName", "derivedTitle", "subject", "sessionId", "category", "kind", "model")
	return slices.ContainsFunc(searched, func(field rawjson.Member) bool {
		shown := c.Unprefix([]byte(field.Value.Text()))
		return strings.Contains(strings.ToLower(string(shown)), search)
	})
}

// ownsRow reports whether a row or an event, whose named member is a session's key, is
// the caller's to see. That of a person's sub-agent has only their key in spawnedBy.
func (c *Confinement) ownsRow(row rawjson.Object, name string) bool {
	return c.owns(row.Get(name).Unquoted()) && !namesOther(row.Get("spawnedBy").Unquoted(), c.Person)
}

// ownFinding returns the outcome of a lookup by short id, label or slug, which the gateway
// makes among all of the agent's sessions. found is false if none of it is the caller's.
func (c *Confinement) ownFinding(written rawjson.Value) (_ rawjson.Value, found bool) {
	finding := written.Object()
	candidates := finding.Get("candidates")
	if candidates == nil {
		return written, c.ownsRow(finding, "key")
	}
	own := slices.DeleteFunc(slices.Collect(candidates.Items()), func(row rawjson.Value) bool { return !c.ownsRow(row.Object(), "key") })
	return finding.With("candidates", rawjson.Array(own)).Value(), len(own) > 0
}

// ownItems leaves those items of a list whose named member is a session of the caller's.
func (c *Confinement) ownItems(list rawjson.Value, name string, wanted *page) rawjson.Value {
	if !list.IsArray() {
		return nil
	}
	own := slices.DeleteFunc(slices.Collect(list.Items()), func(item rawjson.Value) bool { return !c.ownsRow(item.Object(), name) })
	if wanted != nil {
		own = own[:min(len(own), wanted.limit)]
	}
	return rawjson.Array(own)
}
