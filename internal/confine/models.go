package confine

import (
	"slices"
	"strings"

	"methodgate/authz"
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

// CheckModel refuses a name that is not on the caller's list. field says where the name came from.
func (c *Confinement) CheckModel(field, name string) *refusal.Refusal {
	if slices.Contains(c.Models, name) {
		return nil
	}
	message := field + " must be an exact name from the list; this key's models are " + strings.Join(c.Models, ", ")
	return refusal.Forbid(OutsideModels, message).By("key models")
}

// model checks a field that chooses one. A null, or a missing one where that would mean the
// agent's default, becomes the first on the list.
func (c *Confinement) model(path string, value rawjson.Value, supplied bool) (rawjson.Value, *refusal.Refusal) {
	switch {
	case c.Models == nil, value == nil && !supplied:
		return value, nil
	case value == nil, value.IsNull():
		return rawjson.String(c.Models[0]), nil
	}
	return rawjson.String(value.Text()), c.CheckModel(path, value.Text())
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
