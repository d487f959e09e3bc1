// Package uistubs answers what the Control UI of a bound key asks on its own, with what is true for
// that person: no automations, no nodes, and their own budgets.
package uistubs

import (
	"context"
	_ "embed" // for the table
	"encoding/json"
	"time"

	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/internal/rawjson"
	"methodgate/internal/tsv"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
)

//go:embed answers.tsv
var answerTable string

// Stubs is safe for concurrent use.
type Stubs struct {
	Ledger *usage.Ledger
	Gate   *admit.Gate
	Zone   *time.Location
	Site   pages.Site
}

// An Answer returns the payload for a request's params.
type Answer func(ctx context.Context, caller *authn.Caller, params rawjson.Value) (json.RawMessage, error)

// Answers returns them by method.
func (h *Stubs) Answers() map[string]Answer {
	workedOut := map[string]Answer{"jobs": jobs, "ring": h.ring, "budgets": h.budgets, "totals": h.totals, "account": h.account}
	all := map[string]Answer{}
	for row := range tsv.Rows(answerTable) {
		all[row[0]] = workedOut[row[1]]
		if all[row[0]] == nil {
			all[row[0]] = func(context.Context, *authn.Caller, rawjson.Value) (json.RawMessage, error) {
				return []byte(row[1]), nil
			}
		}
	}
	return all
}

// jobs repeats the limit, which the UI checks.
func jobs(_ context.Context, _ *authn.Caller, params rawjson.Value) (json.RawMessage, error) {
	page := rawjson.Value(`{"jobs":[],"snapshotRevision":"none","total":0,"offset":0,"hasMore":false,"nextOffset":null}`).Object()
	return json.RawMessage(page.With("limit", rawjson.Int(max(params.Get("limit").Int(), 1))).Value()), nil
}

// account lists the one plugin of the UI that they get, which adds the link to their account.
func (h *Stubs) account(context.Context, *authn.Caller, rawjson.Value) (json.RawMessage, error) {
	plugin := rawjson.Value(`{"pluginId":"methodgate","name":"methodgate","revision":"1","styles":[]}`).Object()
	plugin = plugin.With("entryUrl", rawjson.String(h.Site.Base+string(pages.Plugin)))
	list := rawjson.Value(`{"revision":"1","diagnostics":[]}`).Object()
	return json.RawMessage(list.With("plugins", rawjson.Array([]rawjson.Value{plugin.Value()})).Value()), nil
}

// A providerQuota is what the UI would show of an account at a provider.
type providerQuota struct {
	Provider    string   `json:"provider,omitempty"`
	ProviderID  string   `json:"providerId,omitempty"`
	DisplayName string   `json:"displayName,omitempty"`
	Windows     []window `json:"windows"`
}

type window struct {
	Label       string  `json:"label"`
	UsedPercent float64 `json:"usedPercent"`
	ResetAt     int64   `json:"resetAt"`
}

const title = "Your budget"

// windows has a bar for each budget. Only that kind of bar says when it renews, so its label has the amounts.
func windows(statuses []store.BudgetStatus) []window {
	all := []window{}
	for _, status := range statuses {
		percent := 100 * min(status.Share(), 1)
		all = append(all, window{Label: status.String(), UsedPercent: percent, ResetAt: status.Renews.UnixMilli()})
	}
	return all
}

// budgets feeds the Usage page.
func (h *Stubs) budgets(_ context.Context, caller *authn.Caller, _ rawjson.Value) (json.RawMessage, error) {
	answer := struct {
		UpdatedAt int64           `json:"updatedAt"`
		Providers []providerQuota `json:"providers"`
	}{UpdatedAt: time.Now().UnixMilli(), Providers: []providerQuota{}}
	if bars := windows(h.Ledger.Own(caller)); len(bars) > 0 {
		answer.Providers = append(answer.Providers, providerQuota{Provider: "methodgate", DisplayName: title, Windows: bars})
	}
	return json.Marshal(answer)
}

// An account is a provider's, as the ring beside the chat box wants it.
type account struct {
	Provider    string          `json:"provider"`
	DisplayName string          `json:"displayName"`
	Status      string          `json:"status"`
	Profiles    json.RawMessage `json:"profiles"`
	Usage       providerQuota   `json:"usage"`
}

// ring feeds the usage ring beside the chat box. It shows the budgets under each provider that the caller can run,
// since the UI picks that of the session.
func (h *Stubs) ring(ctx context.Context, caller *authn.Caller, _ rawjson.Value) (json.RawMessage, error) {
	answer := struct {
		Time      int64     `json:"ts"`
		Providers []account `json:"providers"`
	}{Time: time.Now().UnixMilli(), Providers: []account{}}
	bars := windows(h.Ledger.Own(caller))
	if len(bars) == 0 {
		return json.Marshal(answer)
	}
	providers, err := h.Gate.Providers(ctx, caller)
	if err != nil {
		return nil, err
	}
	for _, provider := range providers {
		answer.Providers = append(answer.Providers, account{
			Provider:    provider,
			DisplayName: title,
			Status:      "ok",
			Profiles:    []byte(`[{"profileId":"methodgate","type":"token","status":"ok"}]`),
			Usage:       providerQuota{ProviderID: provider, Windows: bars},
		})
	}
	return json.Marshal(answer)
}
