package confine

import (
	"regexp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// OutsideModels is the reason to refuse a choice of a model that is not on the caller's list.
const OutsideModels authz.Reason = "outside_models"

// WithModels returns a copy that keeps the caller to the given models, if there are any.
func (c *Confinement) WithModels(models authz.Models) *Confinement {
	limited := *c
	limited.Models = models
	return &limited
}

func (c *Confinement) refuseModel(what string) *refusal.Refusal {
	return refusal.Forbid(OutsideModels, what+"; this key's models are "+strings.Join(c.Models, ", ")).By("key models")
}

// model checks a field that chooses one. A null, or a missing one where that would mean the
// agent's default, becomes the first on the list.
func (c *Confinement) model(path string, value rawjson.Value, supplied bool) (rawjson.Value, *refusal.Refusal) {
	switch {
	case c.Models == nil, value == nil && !supplied:
		return value, nil
	case value == nil, value.IsNull():
		return rawjson.String(c.Models[0]), nil
	case !slices.Contains(c.Models, value.Text()):
		return nil, c.refuseModel(path + " must be an exact name from the list")
	}
	return rawjson.String(value.Text()), nil
}

// RunsOwnModel reports whether the session with that row would run one of the caller's models.
func (c *Confinement) RunsOwnModel(row rawjson.Object) bool {
	return c.Models == nil || slices.Contains(c.Models, nameOfModel(row, "modelProvider", "model"))
}

func nameOfModel(row rawjson.Object, provider, id string) string {
	return row.Get(provider).Text() + "/" + row.Get(id).Text()
}

// ModelFor returns the model of a completion: the one that it asks for, or else its session's, if
// those are on the list. It is empty if the caller has no list.
func (c *Confinement) ModelFor(asked string, row rawjson.Object) string {
	for _, name := range []string{asked, nameOfModel(row, "modelProvider", "model")} {
		if slices.Contains(c.Models, name) {
			return name
		}
	}
	if c.Models == nil {
		return ""
	}
	return c.Models[0]
}

// The gateway takes a directive from anywhere in a message, after it has removed control
// characters and what looks like a sender or a mention. So a slash counts unless it is within a word.
var (
	slashWord      = regexp.MustCompile(`(?:^|[^\pL\pN/]|@\S*)/[^\s/]`)
	modelDirective = regexp.MustCompile(`(?i)(?:^|[^\pL\pN/]|@\S*)/(?:model(?:$|[^\pL\pN/_.-])|(?:new|reset)[^\pL\pN/_.-]+\S)`)
)

// MayHaveDirective reports whether a request's message needs [Confinement.CheckDirectives].
func (c *Confinement) MayHaveDirective(request *Checked) bool {
	return c.Models != nil && request.Method != nil && !request.Method.Has(targets.Direct) && slashWord.MatchString(asRead(request))
}

func asRead(request *Checked) string {
	visible := func(r rune) rune {
		if isControl(r) && r != '\t' && r != '\n' && r != '\r' {
			return -1
		}
		return r
	}
	return strings.Map(visible, request.Turn().Message.Text())
}

// CheckDirectives refuses a message that could choose a model which is not on the list.
func (c *Confinement) CheckDirectives(request *Checked, ask Asker) error {
	message := strings.TrimFunc(asRead(request), trimmedByJavaScript)
	if chosen, _ := strings.CutPrefix(message, "/model "); slices.Contains(c.Models, chosen) {
		return nil
	}
	const problem = "the message could choose another model, with /model, /new or a slash and an alias: take that slash out"
	if modelDirective.MatchString(message) {
		return c.refuseModel(problem)
	}
	params := rawjson.Object{}.With("agentId", rawjson.String(c.Agent)).With("view", rawjson.String("all"))
	listing, err := ask("models.list", params)
	if err != nil {
		return err
	}
	for model := range listing.Get("models").Items() {
		alias := strings.TrimSpace(model.Get("alias").Text())
		if alias == "" || slices.Contains(c.Models, nameOfModel(model.Object(), "provider", "id")) {
			continue
		}
		if regexp.MustCompile(`(?i)/` + regexp.QuoteMeta(alias) + `(?:$|[^\pL\pN/_.-])`).MatchString(message) {
			return c.refuseModel(problem)
		}
	}
	return nil
}

// ownModels leaves the caller's in a list of models.
func (c *Confinement) ownModels(models rawjson.Value) rawjson.Value {
	if c.Models == nil {
		return models
	}
	if !models.IsArray() {
		return nil
	}
	return models.Filter(func(model rawjson.Value) bool {
		return slices.Contains(c.Models, nameOfModel(model.Object(), "provider", "id"))
	})
}

// ownDefault shows the model that a session will get, in place of one that it would not run.
func (c *Confinement) ownDefault(written rawjson.Value) rawjson.Value {
	if c.Models == nil {
		return written
	}
	row := written.Object()
	if row.Get("modelProvider").Text() == "" || c.RunsOwnModel(row) {
		return written
	}
	provider, id, _ := strings.Cut(c.Models[0], "/")
	return row.With("modelProvider", rawjson.String(provider)).With("model", rawjson.String(id)).Value()
}
