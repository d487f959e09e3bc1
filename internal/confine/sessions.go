package confine

import (
	"slices"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// AsksFirst reports whether the request needs [Confinement.CheckSessions].
func (c *Confinement) AsksFirst(request *Checked) bool {
	return len(request.Narrow) > 0 || len(request.named) > 0 || c.searchesByKeys(request)
}

func (c *Confinement) searchesByKeys(request *Checked) bool {
	return c.tracesForks && request.Method != nil && request.Method.Edits(targets.HitsEdit)
}

// CheckSessions asks the gateway about the sessions that a request names. Its error is a
// [*refusal.Refusal], or says why the gateway cannot tell. A session that does not exist yet passes.
//
// It returns the rows of the sessions in Narrow, in that order.
func (c *Confinement) CheckSessions(request *Checked, ask Asker) (rows []rawjson.Object, err error) {
	for i, key := range slices.Concat(request.Narrow, request.named) {
		row, err := describe(key, ask)
		if err != nil {
			return nil, err
		}
		if err := c.checkOrigin(row, ask); err != nil {
			return nil, err
		}
		if i >= len(request.Narrow) {
			continue
		}
		if err := c.checkWidth(row, ask); err != nil {
			return nil, err
		}
		if row == nil && request.mustExist {
			return nil, notInThisBrowser()
		}
		rows = append(rows, row)
	}
	if c.searchesByKeys(request) {
		err = c.searchOwnSessions(request, ask)
	}
	return rows, err
}

func (c *Confinement) checkOrigin(row rawjson.Object, ask Asker) error {
	other, err := c.madeFromOther(row, ask)
	if other {
		return refusal.Forbid(authz.OutsidePerson, "this session was made from a person's private one; use another session").By(Rule)
	}
	return err
}
