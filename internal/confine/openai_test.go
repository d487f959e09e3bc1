package confine

import (
	"testing"
)

func TestResolveSessionFollowsTheGatewaysOrder(t *testing.T) {
	idOf := func(completion Completion) string {
		placement, _ := shop().ResolveSession(completion)
		return "resp_" + placement.ResponseTag + "00000000-0000-0000-0000-000000000000"
	}
	inKitchen := idOf(Completion{SessionHeader: "kitchen"})
	ofAl := idOf(Completion{User: "al"})
	for _, c := range []struct {
		completion   Completion
		header, user string
	}{
		{Completion{SessionHeader: "hall", PreviousResponse: inKitchen, User: "bo"}, "agent:shop:hall", ""},
		{Completion{PreviousResponse: inKitchen, User: "bo"}, "agent:shop:kitchen", ""},
		{Completion{PreviousResponse: ofAl, User: "bo"}, "", "al"},
		{Completion{PreviousResponse: "resp_00000000-0000-0000-0000-000000000000", User: "bo"}, "", "bo"},
		{Completion{PreviousResponse: "resp__00000000-0000-0000-0000-000000000000", User: "bo"}, "", "bo"},
		{Completion{SessionHeader: "a b"}, "agent:shop:a b", ""},
	} {
		got, refused := shop().ResolveSession(c.completion)
		if refused != nil || got.SessionHeader != c.header || got.User != c.user || got.IsNew {
			t.Errorf("%+v: got %+v, %v", c.completion, got, refused)
		}
	}
	for _, name := range []string{"a\nb", "a\x7fb"} {
		if _, refused := shop().ResolveSession(Completion{PreviousResponse: "resp_" + responseTag(bySession, name) + inKitchen[len(inKitchen)-36:]}); refused == nil {
			t.Errorf("a made-up id puts %q in a header", name)
		}
	}
}
