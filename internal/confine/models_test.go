package confine

import (
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
)

func withCheapModel() *Confinement {
	return New("shop", authz.HashKey("k"), NoPeople).WithModels(authz.Models{"a/cheap"})
}

func TestNoAnswerOffersAnotherModel(t *testing.T) {
	const models, defaults = `"models":[{"provider":"a","id":"dear"},{"provider":"a","id":"cheap"}]`, `"defaults":{"modelProvider":"a","model":"dear"}`
	for method, payload := range map[string]string{
		"models.list": models, "chat.metadata": models, "chat.history": defaults, "chat.startup": `"metadata":{` + models + `},` + defaults,
		"sessions.list": `"sessions":[],` + defaults, "sessions.subscribe": `"list":{"sessions":[],` + defaults + `}`,
	} {
		got, refused := withCheapModel().Answer(Call{Method: targets.Lookup([]byte(method))}, rawjson.Value("{"+payload+"}"))
		if refused != nil || strings.Contains(string(got), "dear") || !strings.Contains(string(got), "cheap") {
			t.Errorf("%s: got %s, %v", method, got, refused)
		}
	}
}

func TestFieldsThatAreDroppedOrHeldToTheModels(t *testing.T) {
	for _, c := range []struct{ method, params, wanted string }{
		{"chat.send", `{"sessionKey":"s","idempotencyKey":"r","mentions":"gone","__controlUiReconnectResume":"gone"}`, "shop"},
		{"sessions.send", `{"key":"s","mentions":"gone"}`, "shop"},
		{"sessions.create", `{"mentions":"gone"}`, "a/cheap"},
		{"sessions.patch", `{"key":"s","model":null}`, "a/cheap"},
		{"sessions.messages.subscribe", `{"key":"s","includeApprovals":"gone"}`, "shop"},
		{"models.list", `{"refresh":"gone"}`, "shop"},
	} {
		checked, refused := withCheapModel().Request(targets.Lookup([]byte(c.method)), rawjson.Value(c.params), nil)
		if got := string(checked.Params.Value()); refused != nil || strings.Contains(got, "gone") || !strings.Contains(got, c.wanted) {
			t.Errorf("%s: got %s, %v", c.method, got, refused)
		}
	}
}
