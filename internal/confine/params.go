package confine

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

const (
	maxFields      = 64       // in an object; no row has as many
	maxTargetBytes = 64 << 10 // in a checked field, as written
	maxNameBytes   = 64       // of a client's field name, in a refused
)

// A Checked is a request that has passed.
type Checked struct {
	Call

	// Params are written anew, each field once and each target as it was judged, so the
	// gateway cannot read them in another way.
	Params rawjson.Object

	// These sessions must pass [Confinement.CheckSessions] first.
	Narrow []string // it runs in them, reads files through them or forks them
	named  []string // the others that a shared key names while there are people

	mustExist bool // the session that it runs in

	Resets bool // it is the Control UI's /reset, which the gateway leaves to admins
}

// A Call is what [Confinement.Answer] needs to know of a request.
type Call struct {
	Method *targets.Method

	page         *page // nil unless the sidecar cuts the page itself
	allowMissing bool  // a lookup that finds nothing is no error
	slug         string
	severalWords bool // of a search
}

// Request checks a request's params, which may be absent. knowsRun reports whether the
// gateway chose a run id, and told this connection of it.
func (c *Confinement) Request(method *targets.Method, params rawjson.Value, knowsRun func(runID string) bool) (Checked, *refusal.Refusal) {
	check := checker{Confinement: c, knowsRun: knowsRun, given: params}
	out, refused := check.object("params", method.Params, params)
	if refused != nil {
		return Checked{}, refused
	}
	checked := Checked{Call: Call{Method: method}, Params: out, Narrow: check.narrow, named: check.named}
	if c.inBrowser && method.Runs && method.RunsWith == nil {
		var may bool
		may, checked.mustExist = c.mayWriteTo(cmp.Or(params.Get("sessionKey").Text(), params.Get("key").Text()))
		if !may {
			return Checked{}, notInThisBrowser()
		}
		checked.Resets = resetCommand.MatchString(out.Get("message").Text())
	}
	checked.allowMissing = out.Get("allowMissing").IsTrue()
	switch {
	case method.Edits(targets.PageEdit) && (c.tracesForks || check.search != ""):
		checked.page, checked.Params = takePaging(out, check.search, defaultPageSize, allRows)
	case check.search != "":
		return Checked{}, refuseField("params.scope.search", "is not allowed for a key with private sessions")
	case method.Edits(targets.HitsEdit) && c.amongPeople():
		checked.page, checked.Params = takePaging(out, "", defaultHits, allHits)
		checked.severalWords = hasSeveralWords(out.Get("query").Text())
	case method.Edits(targets.FoundEdit) && c.amongPeople():
		checked.takeSlug()
	}
	return checked, nil
}

// A checker goes through the params of one request.
type checker struct {
	*Confinement
	knowsRun func(runID string) bool
	given    rawjson.Value // all of them
	narrow   []string
	named    []string
	search   string // a person's own text
}

func (c *checker) object(path string, allowed targets.Fields, value rawjson.Value) (rawjson.Object, *refusal.Refusal) {
	given := value.ObjectUpTo(maxFields)
	if given == nil && value != nil {
		return nil, refuseField(path, "must be an object with only the method's fields")
	}
	var values [maxFields]rawjson.Value // in the order of allowed
	for _, member := range given {
		i := allowed.Index(string(member.Name))
		if i < 0 {
			name := strings.ToValidUTF8(string(member.Name[:min(len(member.Name), maxNameBytes)]), "")
			return nil, refuseField(path+"."+name, "is not allowed for a key that is bound to an agent")
		}
		if values[i] != nil {
			return nil, refuseField(path+"."+allowed[i].Name, "is given twice")
		}
		values[i] = member.Value
	}
	out := make(rawjson.Object, 0, len(given)+1)
	for i := range allowed {
		field := &allowed[i]
		checked, refused := c.field(path, field, values[i])
		if refused != nil {
			return nil, refused
		}
		if checked != nil {
			out = append(out, rawjson.Member{Name: []byte(field.Name), Value: checked})
		}
	}
	return out, nil
}

// field returns the value to send, or nil for none.
func (c *checker) field(path string, field *targets.Field, value rawjson.Value) (rawjson.Value, *refusal.Refusal) {
	if field.Inner != nil {
		inner, refused := c.object(path+"."+field.Name, field.Inner, value)
		if refused != nil || value == nil && len(inner) == 0 {
			return nil, refused
		}
		return inner.Value(), nil
	}
	if field.Check == targets.Model {
		return c.model(path+"."+field.Name, value, field.Required)
	}
	checked, problem := c.value(field, value)
	if problem != "" {
		return nil, refuseField(path+"."+field.Name, problem)
	}
	return checked, nil
}

func (c *checker) value(field *targets.Field, value rawjson.Value) (_ rawjson.Value, problem string) {
	switch {
	case field.Check == "":
		return value, ""
	case field.Check == targets.Drop:
		return nil, ""
	case value == nil && field.Check == targets.Agent:
		return rawjson.String(c.Agent), ""
	case field.Check == targets.Search:
		return c.searchFor(value)
	case value == nil && field.Check == targets.New && c.IsPerson():
		return c.target(field.Check, rawjson.String(people.Dashboard+c.newSessionID()))
	case value == nil && field.Default != "":
		return c.target(field.Check, rawjson.String(field.Default))
	case value == nil && field.Required:
		return nil, "is required for a key that is bound to an agent"
	case value == nil:
		return nil, ""
	case len(value) > maxTargetBytes:
		return nil, "is too long"
	case field.Check == targets.OneOf:
		return oneOf(field.Among, value)
	case !field.List:
		return c.target(field.Check, value)
	case !value.IsArray():
		return nil, "must be a list"
	}
	items := slices.Collect(value.Items())
	for i, item := range items {
		items[i], problem = c.target(field.Check, item)
		if problem != "" {
			return nil, problem
		}
	}
	return rawjson.Array(items), ""
}

func oneOf(among []string, value rawjson.Value) (_ rawjson.Value, problem string) {
	switch text := value.Text(); {
	case value.IsNull() && slices.Contains(among, "null"):
		return value, ""
	case text != "null" && slices.Contains(among, text):
		return rawjson.String(text), ""
	}
	return nil, "must be " + strings.Join(among, " or ") + " for a key that is bound to an agent"
}

// target checks one value that names an agent, a session or a run.
func (c *checker) target(check targets.Check, value rawjson.Value) (_ rawjson.Value, problem string) {
	text := value.Text() // empty for any other type
	switch check {
	case targets.False:
		if string(value) != "false" {
			return nil, "must be false for a key that is bound to an agent"
		}
		return value, ""
	case targets.Agent:
		if text != c.Agent {
			return nil, "must be this key's agent, " + c.Agent
		}
	case targets.Run, targets.KnownRun:
		if text == "" {
			return nil, "must be a string that is not empty"
		}
		if check == targets.Run || !c.knowsRun(text) {
			text = c.runPrefix + text
		}
	case targets.Label:
		return c.label(value)
	case targets.Session, targets.Narrow, targets.New:
		key, ok := c.SessionKey(text)
		if !ok {
			return nil, c.notOwnSession()
		}
		if check != targets.Session {
			c.narrow = append(c.narrow, key)
		} else if c.tracesForks {
			c.named = append(c.named, key)
		}
		text = key
	case targets.File:
		if !value.IsString() || c.IsPerson() && isStagedUpload(text) {
			return nil, "must be a path, outside the copies of uploads"
		}
	case targets.Drop, targets.Search, targets.Model, targets.OneOf:
		return nil, ""
	default:
		return nil, "has a check that the table misspells"
	}
	return rawjson.String(text), ""
}

// label keeps one person from taking, or probing for, the label of another.
func (c *checker) label(value rawjson.Value) (_ rawjson.Value, problem string) {
	text := strings.TrimFunc(value.Text(), trimmedByJavaScript)
	switch {
	case people.NamesAnyone(text):
		return nil, "must not have a person's prefix in it"
	case !value.IsString() && !value.IsNull():
		return nil, "must be a string"
	case text == "" || !c.IsPerson():
		return value, ""
	}
	return rawjson.String(c.runPrefix + text), ""
}

// searchFor makes the gateway list only a person's sessions, so that its paging is right.
func (c *checker) searchFor(value rawjson.Value) (_ rawjson.Value, problem string) {
	if value != nil && !value.IsString() || len(value) > maxTargetBytes {
		return nil, "must be a short string"
	}
	if !c.IsPerson() {
		return value, ""
	}
	c.search = strings.ToLower(strings.TrimFunc(value.Text(), trimmedByJavaScript))
	return rawjson.String(":" + c.prefix + ":"), ""
}

// newSessionID is the same for a request that is sent again, or the gateway would take
// that for another request with a used idempotencyKey.
func (c *checker) newSessionID() string {
	repeatable := c.given.Get("idempotencyKey").Text()
	if repeatable == "" {
		return NewUUID()
	}
	sum := sha256.Sum256([]byte(c.runPrefix + repeatable))
	return formatUUID([16]byte(sum[:]))
}

// A Turn is what a request asks of a model. The zero value means that it starts no run.
type Turn struct {
	Runs       bool
	SessionKey string        // the gateway's; empty if a shared key leaves it to the gateway to name a new one
	RunID      string        // likewise; empty if the gateway will choose it
	Message    rawjson.Value // nil if it asks only for a title, or has only attachments
}

func (c Checked) has(field string) bool { return c.Params.Get(field) != nil }

// Turn returns what the request asks of a model.
func (c Checked) Turn() Turn {
	if !c.Method.Runs || c.Method.RunsWith != nil && !slices.ContainsFunc(c.Method.RunsWith, c.has) {
		return Turn{}
	}
	turn := Turn{Runs: true, SessionKey: c.SessionKey()}
	if !c.Method.Has(targets.Creates) {
		turn.RunID = c.Params.Get("idempotencyKey").Text()
	}
	turn.Message = c.Params.Get("task") // which the gateway prefers
	if len(bytes.TrimFunc(turn.Message.Unquoted(), trimmedByJavaScript)) == 0 {
		turn.Message = c.Params.Get("message")
	}
	return turn
}

// Stops reports whether the request stops runs, by its method or with the command /stop.
func (c Checked) Stops() bool {
	isCommand := string(c.Params.Get("message")) == `"/stop"` && !hasItems(c.Params.Get("attachments"))
	return c.Method.Has(targets.Stops) || c.Method.Has(targets.Chat) && isCommand
}

// SessionKey returns the gateway's key for the session that the request is about, or "".
func (c Checked) SessionKey() string {
	return cmp.Or(c.Params.Get("sessionKey").Text(), c.Params.Get("key").Text())
}

func hasItems(list rawjson.Value) bool { return list != nil && string(list) != "[]" }

// CallsModel reports whether the request can make the gateway call a model, in a run or outside one.
func (c Checked) CallsModel() bool {
	if c.Method.Has(targets.Calls) {
		fields := c.Method.Fields(targets.Calls)
		return len(fields) == 0 || slices.ContainsFunc(fields, c.has)
	}
	return c.Turn().Runs && !c.Stops()
}

// TitleSource returns the words from which the gateway will have a title made for the session with
// that row, or nil. It does so for one of the Control UI's that has no name.
func (c Checked) TitleSource(row rawjson.Object) rawjson.Value {
	turn := c.Turn()
	for _, named := range []rawjson.Object{row, c.Params} {
		if strings.TrimSpace(named.Get("label").Text()+named.Get("displayName").Text()) != "" {
			return nil
		}
	}
	source := c.Params.Get("titleSource")
	if source == nil && !c.Method.Has(targets.Direct) && strings.Contains(turn.SessionKey, ":"+people.Dashboard) {
		source = turn.Message
	}
	if text := bytes.TrimSpace(source.Unquoted()); len(text) == 0 || text[0] == '/' {
		return nil
	}
	return source
}
