package confine

import (
	"bytes"
	"slices"
	"strings"

	"methodgate/internal/confine/job"
	"methodgate/internal/rawjson"
)

// A Redaction is what is taken out of every message to a key that has no agent. Such a key's answers are not
// matched to its requests, so this goes by the names of members, wherever they are. The zero value takes nothing out.
type Redaction struct {
	Sessions bool // what health, status and presence say of conversations: their keys, the titles of new ones, and people's jobs
	Webhooks bool // the addresses to which jobs deliver, which are commonly their own credential
}

// Apply returns a JSON text without those parts. It returns text itself if there are none.
func (r Redaction) Apply(text rawjson.Value) rawjson.Value {
	lists := []string{"queuedSystemEvents", "recent", "watchedSessions"}
	isInText := func(name string) bool { return bytes.Contains(text, rawjson.String(name)) }
	if r.Sessions && slices.ContainsFunc(lists, isInText) {
		text = editObjects(text, 0, func(object rawjson.Object) rawjson.Object {
			for _, list := range object.Pick(lists...) {
				object = object.With(string(list.Name), rawjson.Array(nil))
			}
			return object
		})
	}
	if r.Sessions && isInText(job.Account) { // which are left when the last key with jobs has gone
		text = editObjects(text, 0, job.Blank)
	}
	if r.Webhooks && isInText("webhook") {
		text = withoutWebhooks(text)
	}
	return text
}

// withoutWebhooks replaces each address all over the text, since a listing repeats it in its previews.
func withoutWebhooks(text rawjson.Value) rawjson.Value {
	var addresses []string
	editObjects(text, 0, func(object rawjson.Object) rawjson.Object {
		if to := object.Get("to"); object.Get("mode").Text() == "webhook" && strings.Contains(to.Text(), "://") {
			addresses = append(addresses, string(to[1:len(to)-1]))
		}
		return object
	})
	slices.SortFunc(addresses, func(a, b string) int { return len(b) - len(a) }) // one may start with another
	for _, address := range addresses {
		text = bytes.ReplaceAll(text, []byte(address), []byte("https://hidden.invalid/"))
	}
	return text
}

// maxRedactedDepth bounds the time that a message takes. The gateway has these members well above it.
const maxRedactedDepth = 12

// editObjects replaces each object in a value by what edit makes of it.
func editObjects(value rawjson.Value, depth int, edit func(rawjson.Object) rawjson.Object) rawjson.Value {
	if depth > maxRedactedDepth {
		return value
	}
	if value.IsArray() {
		items := slices.Collect(value.Items())
		for i, item := range items {
			items[i] = editObjects(item, depth+1, edit)
		}
		return rawjson.Array(items)
	}
	object := value.Object()
	if object == nil {
		return value
	}
	for i, member := range object {
		object[i].Value = editObjects(member.Value, depth+1, edit)
	}
	return edit(object).Value()
}
