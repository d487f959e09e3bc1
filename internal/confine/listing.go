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
		return !c.ownsRow(row.Object()) || wanted != nil && !c.matches(row, wanted.search)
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
	if c.amongPeople() { // any other member, such as owners, may be worked out over all of the agent's sessions
		listing = listing.Pick("ts", "sessions", "defaults", "count", "totalCount", "limitApplied", "offset", "nextOffset", "hasMore")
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

// ownRows asks the gateway for the rows of all of the caller's sessions that pass a filter.
func (c *Confinement) ownRows(filter rawjson.Object, ask Asker) ([]rawjson.Value, error) {
	filter = filter.With("agentId", rawjson.String(c.Agent)).With("limit", rawjson.Int(allRows))
	if c.IsPerson() {
		filter = filter.With("search", rawjson.String(":"+c.prefix+":"))
	}
	listing, err := ask("sessions.list", filter)
	rows := slices.Collect(listing.Get("sessions").Items())
	return slices.DeleteFunc(rows, func(row rawjson.Value) bool { return !c.ownsRow(row.Object()) }), err
}
