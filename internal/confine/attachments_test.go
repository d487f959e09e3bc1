package confine

import (
	"fmt"
	"testing"

	"methodgate/internal/rawjson"
)

func TestOnlyOwnAttachmentsAreHandedOut(t *testing.T) {
	const id = "artifact_managed_media_1"
	type outcome struct{ bound, trusted bool }
	both, onlyTrusted, neither := outcome{true, true}, outcome{false, true}, outcome{}
	for _, c := range []struct {
		asked, kind, sources string
		want                 outcome
	}{
		{id, "document", `"list.csv","./a/b.log","/state/workspace-shop/c.txt","https://example.com/d.pdf"`, both},
		{id, "image", `"media://inbound/mine.png","/state/media/inbound/mine.png","/state/media/tool-image-generation/e.png"`, both},
		{id, "image", ``, both},
		{"artifact_0a1b", "document", `"/tmp/openclaw/a.log"`, both},
		{id, "document", ``, onlyTrusted},
		{id, "image", `"media://inbound/hers.png"`, onlyTrusted},
		{id, "image", `"/state/media/inbound/hers.png"`, onlyTrusted},
		{id, "image", `"/state/canvas/mine.png"`, onlyTrusted},
		{id, "image", `"/state/workspace-shop2/a.png"`, onlyTrusted},
		{id, "image", `"/state/workspace-shop/../canvas/a.png"`, onlyTrusted},
		{id, "image", `"../canvas/a.png"`, onlyTrusted},
		{id, "image", `"%2e%2e/canvas/a.png"`, onlyTrusted},
		{id, "image", `"a/..%2F..%2Fcanvas/a.png"`, onlyTrusted},
		{id, "image", `"~/state/canvas/a.png"`, onlyTrusted},
		{id, "image", `"@/state/canvas/a.png"`, onlyTrusted},
		{id, "image", `" /state/canvas/a.png"`, onlyTrusted},
		{id, "image", `"file:///state/canvas/a.png"`, onlyTrusted},
		{id, "document", `"list.csv","/tmp/openclaw/openclaw-2026-01-01.log"`, neither},
		{id, "document", `"/tmp/openclaw/openclaw.LOG.1"`, neither},
		{"artifact_MANAGED_media_1", "document", `"list.csv"`, neither},
	} {
		const transcript = `{"messages":[{"role":"user","__openclaw":{"media":[{"url":"media://inbound/mine.png"}]}},` +
			`{"role":"assistant","openclawDelivery":{"mediaUrls":[%s]},"openclawDisplayContent":[{"attachment":{"artifactId":%q,"kind":%q}}]}]}`
		ask := func(method string, _ rawjson.Object) (rawjson.Value, error) {
			if method == "agents.list" {
				return rawjson.Value(`{"agents":[{"id":"shop","workspace":"/state/workspace-shop"}]}`), nil
			}
			return fmt.Appendf(nil, transcript, c.sources, id, c.kind), nil
		}
		request := &Checked{Params: rawjson.Object{}.With("artifactId", rawjson.String(c.asked)).With("sessionKey", rawjson.String("a"))}
		shop := New("shop", [32]byte{}, NoPeople)
		got := outcome{shop.CheckAttachment(request, false, ask) == nil, shop.CheckAttachment(request, true, ask) == nil}
		if got != c.want {
			t.Errorf("%s, a %s from %s: got %+v, want %+v", c.asked, c.kind, c.sources, got, c.want)
		}
	}
}
