package owner

import (
	"cmp"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/report/health"
	"methodgate/internal/usage"
	"methodgate/internal/usage/bill"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// An overview is the answer of /methodgate/v1/usage. docs/reference.md describes it.
type overview struct {
	OK       bool      `json:"ok"`
	Problems []problem `json:"problems"`
	Caveats  []string  `json:"caveats,omitempty"`

	Month    string      `json:"month"`
	Months   []string    `json:"months"`
	TimeZone string      `json:"time_zone"`
	Days     []bill.Part `json:"days"`
	Keys     []keyRow    `json:"keys"`
}

type problem struct {
	Condition health.Condition `json:"condition"`
	Message   string           `json:"message"`
}

// A row has a month's spending, and the budgets as they are now.
type row struct {
	Tokens   *int64               `json:"tokens,omitempty"` // missing if it is not counted
	Cost     *quota.Money         `json:"cost_usd,omitempty"`
	Unpriced int64                `json:"unpriced_tokens,omitempty"`
	Budgets  []store.BudgetStatus `json:"budgets,omitempty"`

	Connections  int       `json:"connections"`
	LastActivity time.Time `json:"last_activity,omitzero"`
	LastRefusal  Refusal   `json:"last_refusal,omitzero"`
}

type keyRow struct {
	Key      string         `json:"key"`
	Agent    string         `json:"agent,omitempty"`
	Sessions authz.Sessions `json:"sessions,omitempty"`
	Revoked  bool           `json:"revoked,omitempty"`
	Expired  bool           `json:"expired,omitempty"`
	row

	Users []userRow `json:"users,omitempty"`
}

type userRow struct {
	User    string `json:"user"` // empty if this sidecar has never met them
	Blocked bool   `json:"blocked,omitempty"`
	row
}

// overview takes why the store could not be read, if it could not.
func (s *Server) overview(view bill.View, contents store.Contents, unread error) overview {
	policy := s.Auth.Policy()
	view.WithBudgets = true
	var billed []bill.Key
	if unread == nil {
		billed = view.Of(policy, contents)
	}

	made := overview{Problems: s.problems(), Month: view.Month.Format(bill.MonthLayout), TimeZone: s.Zone.String()}
	made.OK = len(made.Problems) == 0 && unread == nil
	for _, start := range bill.Months(view.Now) {
		made.Months = append(made.Months, start.Format(bill.MonthLayout))
	}
	var accounts []store.Account
	for _, key := range billed {
		accounts = append(accounts, key.Account)
	}
	made.Days = append([]bill.Part{}, view.Days(accounts...)...)
	made.Keys = s.rows(policy, billed, view.Now)

	view.By = bill.ByDay
	made.Caveats = view.Caveats(billed, contents)
	if unread != nil {
		made.Caveats = append(made.Caveats, "the usage store cannot be read, so no spending is shown")
	}
	return made
}

func (s *Server) problems() []problem {
	all := []problem{}
	for _, condition := range s.Report.Health.Holding() {
		all = append(all, problem{Condition: condition, Message: condition.Message()})
	}
	for _, found := range s.Unsafe() {
		all = append(all, problem{Condition: health.AgentUnsafe, Message: "agent " + found.Agent + ": " + found.Finding.Problem})
	}
	return all
}

// A presence is who has been here since the sidecar started.
type presence struct {
	seen        map[authn.Holder]seen
	connections map[authn.Holder]int // a key's include its users'
	users       map[string][]string  // by key
}

func (s *Server) presence() presence {
	here := presence{seen: s.Activity.all(), connections: map[authn.Holder]int{}, users: map[string][]string{}}
	for holder, open := range s.Connections() {
		here.connections[authn.Holder{Key: holder.Key}] += open
		if holder.User != "" {
			here.connections[holder] = open
		}
	}
	for holder := range here.seen {
		if holder.User != "" {
			here.users[holder.Key] = append(here.users[holder.Key], holder.User)
		}
	}
	return here
}

// rowOf takes nil for a holder that is not counted. The store still knows of the last call after a restart.
func (p presence) rowOf(holder authn.Holder, spent *bill.Spending) row {
	made := row{Connections: p.connections[holder], LastActivity: p.seen[holder].at, LastRefusal: p.seen[holder].refusal}
	if spent == nil {
		return made
	}
	made.Tokens = &spent.Spent
	made.Cost = &spent.Cost
	made.Unpriced = spent.Unpriced
	made.Budgets = spent.Budgets
	for at := range spent.Account.All() {
		if at.After(made.LastActivity) {
			made.LastActivity = at.UTC()
		}
	}
	return made
}

// rows returns the policy's keys, and then the revoked ones that have spent in the month.
func (s *Server) rows(policy *authz.Policy, billed []bill.Key, now time.Time) []keyRow {
	here := s.presence()
	current := map[string]*bill.Key{}
	var revoked []keyRow
	for i, key := range billed {
		if !key.Revoked {
			current[key.Key] = &billed[i]
			continue
		}
		gone := keyRow{Key: key.Key, Revoked: true, row: presence{}.rowOf(authn.Holder{}, &billed[i].Spending)}
		gone.Users = presence{}.userRows(&authz.Key{Name: key.Key}, key.Users, now)
		revoked = append(revoked, gone)
	}

	rows := []keyRow{}
	for key := range policy.Keys() {
		made := keyRow{Key: key.Name, Agent: key.Agent, Expired: key.Expired(now), row: here.rowOf(authn.Holder{Key: key.Name}, nil)}
		if key.Agent != "" {
			made.Sessions = key.Sessions
		}
		if spent := current[key.Name]; spent != nil {
			made.row = here.rowOf(authn.Holder{Key: key.Name}, &spent.Spending)
			made.Users = here.userRows(key, spent.Users, now)
		}
		rows = append(rows, made)
	}
	return append(rows, revoked...)
}

// userRows returns the users who have spent something, and then those who have only been here.
func (p presence) userRows(key *authz.Key, billed []bill.User, now time.Time) (rows []userRow) {
	// The store lacks the name of someone whose runs have all gone through another replica.
	names := map[string]string{}
	for _, name := range p.users[key.Name] {
		names[people.New(key.Device, name).String()] = name
	}
	listed := map[string]bool{}
	for i, user := range billed {
		billed[i].User = cmp.Or(user.User, names[user.Prefix])
		listed[billed[i].User] = true
	}
	for _, name := range slices.Sorted(slices.Values(p.users[key.Name])) {
		if !listed[name] {
			user := usage.UserOf(key, name, "")
			budgets := store.Account("").BudgetStatuses(key.UserBudgetsAt(user, key.LimitsFor(user).Budgets, now), now)
			billed = append(billed, bill.User{User: name, Spending: bill.Spending{Budgets: budgets}})
		}
	}

	for i, user := range billed {
		made := userRow{User: user.User, row: presence{}.rowOf(authn.Holder{}, &billed[i].Spending)}
		if user.User != "" {
			made.row = p.rowOf(authn.Holder{Key: key.Name, User: user.User}, &billed[i].Spending)
			made.Blocked = key.LimitsFor(usage.UserOf(key, user.User, "")).Blocked
		}
		rows = append(rows, made)
	}
	return rows
}
