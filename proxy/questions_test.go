package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"methodgate/internal/testrig/standin"
	"methodgate/proxy"
)

// withQuestions gives the agent shop the tool ask_user.
func withQuestions(r *rig) {
	r.say("config.get", strings.ReplaceAll(standin.Settings("config.get"), `"allow":["read"]`, `"allow":["read","ask_user"]`))
}

func questionFor(id, user, members string) string {
	return fmt.Sprintf(`{"id":%q,"sessionKey":"agent:shop:%s:main","questions":[{"question":"secret of %[2]s"%s}]}`, id, prefixOf(user), members)
}

func TestOnlyItsPersonHearsOrAnswersAQuestion(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "", withQuestions)
	al, own, connect, hello := c.login(c.token("al", time.Hour))
	contains(t, fmt.Sprint(connect), "[operator.write operator.questions]")
	lacks(t, hello, "operator.questions")

	event := func(name, payload string) string {
		return `{"type":"event","event":"` + name + `","payload":` + payload + `}`
	}
	own.send(event("question.requested", questionFor("b", "bo", "")), event("question.requested", questionFor("s", "al", `,"secretStore":{}`)),
		event("question.resolved", `{"id":"b"}`), event("question.resolved", `{"id":"s"}`),
		event("question.requested", questionFor("a", "al", "")), event("question.resolved", `{"id":"a"}`))
	contains(t, al.text(), `"id":"a","sessionKey":"agent:shop:main"`)
	al.expect(event("question.resolved", `{"id":"a"}`))

	al.send(req("q", "question.list"))
	own.text()
	own.send(result("1", `{"questions":[`+questionFor("l", "al", "")+","+questionFor("b", "bo", "")+`]}`),
		event("question.resolved", `{"id":"b"}`), event("question.resolved", `{"id":"l"}`))
	lacks(t, al.text(), prefixOf("bo"))
	al.expect(event("question.resolved", `{"id":"l"}`))

	for _, record := range []string{questionFor("x", "bo", ""), questionFor("x", "al", `,"secretStore":{}`), questionFor("y", "al", ""), "null"} {
		c.say("question.get", `{"question":`+record+`}`)
		for _, method := range []string{"question.get", "question.resolve"} {
			al.send(call("q", method, `{"id":"x"}`))
			contains(t, al.text(), "You have no such question.", "QUESTION_NOT_FOUND")
		}
	}
	al.ask("question.request", "FORBIDDEN")
	al.ask("question.waitAnswer", "FORBIDDEN")
	c.say("question.get", `{"question":`+questionFor("x", "al", "")+`}`)
	al.send(call("q", "question.resolve", `{"id":"x","cancel":true,"resolvedBy":"the owner"}`))
	contains(t, own.text(), `"params":{"id":"x","cancel":true}`)
	own.send(event("question.resolved", `{"id":"x"}`))
	al.expect(event("question.resolved", `{"id":"x"}`))
}

func TestWithNoToolToAskAPersonNeedsNoNewScope(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, _, connect, _ := c.login(c.token("al", time.Hour))
	contains(t, fmt.Sprint(connect), "[operator.write]")
	al.ask("question.list", "no tool ask_user")
}
