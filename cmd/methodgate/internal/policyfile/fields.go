package policyfile

// A Kind is the type of a field's value.
type Kind int

// The kinds.
const (
	OneText Kind = iota
	TextList
	Switch
	Number
)

// A FieldSpec describes one field of a key.
type FieldSpec struct {
	Name  string
	Kind  Kind
	Usage string // of its flag, with the value's name in back quotes; empty if it has no flag
}

// KeyFields lists the fields that a command can write, in the order in which it writes them.
func KeyFields() []FieldSpec {
	return []FieldSpec{
		{"name", OneText, ""},
		{"hash", OneText, ""},
		{"shared_token", Switch, "make the gateway's own token work as this key, while clients move to keys of their own"},
		{"role", OneText, "the `ROLE`: operator (the default) or node"},
		{"scopes", TextList, "operator scopes `A,B`, such as read or operator.write"},
		{"agent", OneText, "reach only the agent with this `ID`"},
		{"sessions", OneText, "`WHOSE` conversations it sees: shared (the default), private or per-user"},
		{"trusted", Switch, "let its holder have whatever the agent can reach"},
		{"openai", Switch, "work as an OpenAI API key too"},
		{"sign_in", TextList, "who becomes its user by signing in: `A,B`, such as group:staff or '*@example.com'"},
		{"budget", OneText, "`AMOUNTS` for the key, such as '$1/day,$10/month' or 50k/day"},
		{"user_budget", OneText, "`AMOUNTS` for each user of a per-user key"},
		{"models", TextList, "run only the models `M,N`, each as provider/id; the first is the default"},
		{"jobs", Number, "let each person keep `N` scheduled jobs"},
		{"allow", TextList, "call only the methods `P,Q`; a name may end in .*"},
		{"deny", TextList, "never call the methods `P,Q`"},
		{"unlock", TextList, "permit guarded methods, tool:NAME or plugin:NAME: `A,B`, by exact name"},
		{"events", TextList, "receive only the events `P,Q`"},
		{"rate", OneText, "a `RATE` of requests, such as 20/s, 10/min, 100/hour or 1000/d"},
		{"user_rate", OneText, "a `RATE` of requests for each user of a per-user key"},
		{"expires", OneText, "`WHEN` the key ends: 24h, 30d, a last day (2027-06-30), an RFC 3339 time, or never"},
		{"note", OneText, "a line of `TEXT` for yourself"},
	}
}
