package uistubs

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// noAggregates are those of sessions.usage that the ledger does not keep.
const noAggregates = `{"sessionCount":0,"messages":{"total":0,"user":0,"assistant":0,"toolCalls":0,"toolResults":0,"errors":0},` +
	`"tools":{"totalCalls":0,"uniqueTools":0,"tools":[]},"byModel":[],"byProvider":[],"byAgent":[],"byChannel":[],"byCreator":[],` +
	`"dailyLatency":[],"modelDaily":[],"daily":[]}`

// totals feeds the Usage page with a person's own tokens and cost, by day. The gateway's are everybody's.
func (h *Stubs) totals(_ context.Context, caller *authn.Caller, params rawjson.Value) (json.RawMessage, error) {
	const mostDays = 70 // which is more than the store has
	account, known := h.Ledger.Account(caller.Person)
	if !caller.Confinement.IsPerson() || !known {
		return nil, &frames.Error{Code: frames.Forbidden, Message: refusal.OnlyTheOwner}
	}
	from := params.Get("startDate").Text()
	until := params.Get("endDate").Text()
	var sum store.Amount
	var days []rawjson.Value
	end := quota.Day.NextIn(time.Now(), h.Zone)
	for range mostDays {
		start := quota.Day.StartIn(end.Add(-time.Second), h.Zone)
		date := start.Format(time.DateOnly)
		if spent := account.Between(start, end); spent.Tokens > 0 && date >= from && (until == "" || date <= until) {
			sum = sum.Plus(spent)
			days = slices.Insert(days, 0, figures(spent).With("date", rawjson.String(date)).Value())
		}
		end = start
	}
	answer := rawjson.Object{}.With("updatedAt", rawjson.Int(time.Now().UnixMilli()))
	answer = answer.With("startDate", rawjson.String(from)).With("endDate", rawjson.String(until))
	answer = answer.With("sessions", rawjson.Array(nil)).With("totals", figures(sum).Value())
	answer = answer.With("aggregates", rawjson.Value(noAggregates).Object().With("costDaily", rawjson.Array(days)).Value())
	return json.RawMessage(answer.Value()), nil
}

// figures has every member that the UI reads. The store does not keep input and output apart.
func figures(spent store.Amount) rawjson.Object {
	all := rawjson.Object{}.With("totalTokens", rawjson.Int(spent.Tokens)).With("totalCost", rawjson.Value(spent.Cost.Decimal()))
	const notKept = "input output cacheRead cacheWrite inputCost outputCost cacheReadCost cacheWriteCost missingCostEntries"
	for name := range strings.FieldsSeq(notKept) {
		all = all.With(name, rawjson.Int(0))
	}
	return all
}
