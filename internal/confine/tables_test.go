package confine

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// These tests state what must hold apart from the tables, so that a wrong row fails them.

func in(list, word string) bool { return slices.Contains(strings.Fields(list), word) }

// required has every method of a bound key, with the fields without which the gateway
// would choose a session or a run itself.
func required() map[string]string {
	all := map[string]string{}
	for fields, methods := range map[string]string{
		"": `agent.identity.get agents.files.get agents.files.list agents.list agents.workspace.get agents.workspace.list chat.metadata
			chat.startup commands.list health models.list sessions.create sessions.list sessions.resolve sessions.search
			sessions.subscribe status themes.get themes.list usage.cost
			cron.add cron.get cron.list cron.remove cron.run cron.runs cron.status cron.update question.get question.list question.resolve`,
		"sessionKey": `artifacts.download artifacts.get artifacts.list chat.abort chat.history chat.message.get progressCard.get
			sessions.branches.list sessions.files.get sessions.files.list sessions.fork tools.effective`,
		"key": `sessions.abort sessions.delete sessions.describe sessions.get sessions.messages.subscribe sessions.messages.unsubscribe
			sessions.patch sessions.send sessions.steer`,
		"idempotencyKey": "agent", "runId": "agent.wait", "sessionKey idempotencyKey": "chat.send",
		"keys": "sessions.preview", "sessionKeys": "sessions.viewers.set",
	} {
		for method := range strings.FieldsSeq(methods) {
			all[method] = fields
		}
	}
	return all
}

// request sends a method with its required fields, and one more. An empty value leaves that field out.
func request(c *Confinement, method, field, value string) (Checked, *refusal.Refusal) {
	var params rawjson.Object
	for name := range strings.FieldsSeq(required()[method]) {
		params = params.With(name, rawjson.Value(map[bool]string{true: `["own"]`, false: `"own"`}[strings.HasSuffix(name, "s")]))
	}
	for at := strings.LastIndex(field, "."); at > 0; at = strings.LastIndex(field, ".") {
		field, value = field[:at], fmt.Sprintf(`{%q:%s}`, field[at+1:], value)
	}
	if params = params.Without(field); value != "" {
		params = params.With(field, rawjson.Value(value))
	}
	return c.Request(targets.Lookup([]byte(method)), params.Value(), heard)
}

func alice() *Confinement { return ForPerson("shop", people.New([32]byte{1}, "alice"), "") }

func bobsPrefix() string { return people.New([32]byte{1}, "bob").String() }

func TestNothingForeignGetsToTheGateway(t *testing.T) {
	if listed := slices.Sorted(maps.Keys(required())); !slices.Equal(listed, targets.Methods()) {
		t.Fatalf("the table has %s", targets.Methods())
	}
	hostile := map[string][]string{
		"sessionKey key parentSessionKey spawnedBy reference.key": {`"agent:main:x"`, `"agent:shop2:x"`, `"agent:shop:` + bobsPrefix() + `:x"`},
		"keys sessionKeys": {`["agent:main:x"]`},
		"agentId scope.agentId patch.agentId sessionAgentId": {`"main"`},
		"runId idempotencyKey":                               {`"theirs"`},
		"inputRunIds":                                        {`["theirs"]`},
		"label":                                              {`"` + bobsPrefix() + `-x"`},
		"deliver probe includeChannelSummary":                {"true"},
		`sessionId expectedLeafEntryId workContext expectedSessionRoutingContract permissionMode cwd category taskId projectId
			toolOverrides execNode channel to ownerId resolvedBy secretStoreAllowedHosts includeDeliveryPreviews`: {`"theirs"`},
	}
	for _, caller := range []*Confinement{shop(), alice()} {
		for method, fields := range required() {
			for names, values := range hostile {
				for field := range strings.FieldsSeq(names) {
					for _, value := range values {
						checked, refused := request(caller, method, field, value)
						isAWord := in("commands.list cron.runs", method) && field == "scope.agentId" // the gateway takes no object there
						if refused == nil && !isAWord && strings.Contains(string(checked.Params.Value()), ":"+value) {
							t.Errorf("%s passes %s: %s", method, field, value)
						}
					}
				}
			}
			for field := range strings.FieldsSeq(fields) {
				if _, refused := request(caller, method, field, ""); refused == nil {
					t.Errorf("%s passes without %s", method, field)
				}
			}
			checked, refused := request(caller, method, "", "")
			hasNoAgent := in(`agent.wait agents.list health sessions.preview status themes.get themes.list
				cron.get cron.remove cron.run cron.status question.get question.list question.resolve`, method)
			if sent := string(checked.Params.Value()); refused != nil || strings.Contains(sent, `"agentId":"shop"`) == hasNoAgent {
				t.Errorf("%s is sent as %s, %v", method, sent, refused)
			}
		}
	}
}

func TestOnlyAbortsAndHistoryTakeARunThatTheGatewayNamed(t *testing.T) {
	for method := range required() {
		for _, field := range []string{"runId", "idempotencyKey"} {
			checked, refused := request(shop(), method, field, `"chosen"`)
			if refused == nil && checked.Params.Get(field).Text() == "chosen" && !in("chat.abort sessions.abort", method) {
				t.Errorf("%s takes another's run as %s", method, field)
			}
		}
	}
}

func TestWhatRunsOrReadsFilesAsksAboutItsSession(t *testing.T) {
	for method, fields := range map[string]string{
		"agent": "sessionKey", "chat.send": "sessionKey", "sessions.send": "key", "sessions.steer": "key", "sessions.create": "key parentSessionKey",
		"sessions.fork": "sessionKey", "sessions.files.get": "sessionKey", "sessions.files.list": "sessionKey",
		"artifacts.download": "sessionKey", "artifacts.get": "sessionKey", "artifacts.list": "sessionKey",
	} {
		for field := range strings.FieldsSeq(fields) {
			if checked, _ := request(shop(), method, field, `"wide"`); !slices.Contains(checked.Narrow, "agent:shop:wide") {
				t.Errorf("%s does not ask about %s", method, field)
			}
		}
	}
}

func TestWhatCallsAModelOrHandsOutAFileIsChecked(t *testing.T) {
	for method := range required() {
		checked, _ := request(shop(), method, "", "")
		for what, c := range map[string]struct {
			got     bool
			methods string
		}{
			"calls a model":      {checked.CallsModel(), "agent chat.send sessions.send sessions.steer sessions.fork sessions.create cron.run"},
			"is about jobs":      {checked.Method.Jobs, "cron.add cron.get cron.list cron.remove cron.run cron.runs cron.status cron.update"},
			"is about questions": {checked.Method.Questions, "question.get question.list question.resolve"},
			"names a question":   {checked.Method.Has(targets.Question), "question.get question.resolve"},
			"hands out":          {checked.Method.Has(targets.Attachment), "artifacts.download"},
			"stops":              {checked.Stops(), "chat.abort sessions.abort"},
			"deletes":            {checked.Method.Has(targets.Deletes), "sessions.delete"},
			"answers twice":      {checked.Method.Has(targets.Direct), "agent"},
			"answers late":       {checked.Method.Has(targets.Waits), "agent.wait"},
			"shows in chat":      {checked.Method.Has(targets.Chat), "chat.send"},
			"subscribes":         {checked.Method.Has(targets.Subscribes), "sessions.subscribe"},
			"names no run":       {checked.Method.Has(targets.Creates), "sessions.create"},
			"looks a row up":     {checked.Method.Has(targets.Resolves), "sessions.resolve"},
		} {
			if want := in(c.methods, method); c.got != want {
				t.Errorf("%s %s: got %v, want %v", method, what, c.got, want)
			}
		}
	}
	if checked, _ := request(shop(), "sessions.patch", "model", `"a/b"`); !checked.CallsModel() {
		t.Error("a patch can choose a model unchecked")
	}
}

func TestWhatAPersonSends(t *testing.T) {
	own := alice().Person.String()
	for method := range required() {
		readsWhatAllShare := in(`agents.files.get agents.files.list agents.workspace.get agents.workspace.list sessions.files.get
			sessions.files.list sessions.fork usage.cost`, method)
		if targets.Lookup([]byte(method)).SharedOnly != readsWhatAllShare {
			t.Errorf("%s: people are refused it: %v", method, !readsWhatAllShare)
		}
		if checked, refused := request(alice(), method, "label", `" Diary"`); refused == nil && checked.Params.Get("label").Text() != own+"-Diary" {
			t.Errorf("%s sends %s", method, checked.Params.Value())
		}
		for _, field := range []string{"message", "task", "attachments", "titleSource"} {
			checked, refused := request(alice(), method, field, `"x"`)
			if refused != nil {
				continue
			}
			if turn := checked.Turn(); !turn.Runs || !strings.Contains(turn.SessionKey, own) {
				t.Errorf("%s with %s gives %+v", method, field, turn)
			}
		}
	}
	for method, want := range map[string]string{
		"agent": `"sessionKey":"agent:shop:` + own + `:main"`, "sessions.create": `"key":"agent:shop:dashboard:` + own + `:`,
		"sessions.list": `"search":":` + own + `:"`, "sessions.subscribe": `"search":":` + own + `:"`, "sessions.search": `"search":":` + own + `:"`,
	} {
		checked, _ := request(alice(), method, "", "")
		if runs := checked.Turn().Runs; !strings.Contains(string(checked.Params.Value()), want) || runs != (method == "agent") {
			t.Errorf("%s sends %s", method, checked.Params.Value())
		}
	}
	first, _ := request(alice(), "sessions.create", "idempotencyKey", `"once"`)
	if again, _ := request(alice(), "sessions.create", "idempotencyKey", `"once"`); first.Narrow[0] != again.Narrow[0] {
		t.Error("a request that is sent again names another session")
	}
}

// TestNothingForeignGetsToTheClient plants another's session wherever gateway 2026.9.6 was seen to name one.
func TestNothingForeignGetsToTheClient(t *testing.T) {
	answers := []string{
		`chat.history {"sessionInfo":ROW}`, `chat.history {"messages":[ROW]}`, `chat.history {"messages":[{"session":ROW}]}`,
		`chat.startup {"sessionInfo":ROW}`, `chat.startup {"messages":[ROW]}`, `chat.startup {"messages":[{"session":ROW}]}`,
		`chat.startup {"resolution":{"ok":true,"key":THEIRS},"messages":[{"text":"planted"}]}`,
		`sessions.create {"entry":ROW}`, `sessions.patch {"entry":ROW}`, `sessions.describe {"session":ROW}`,
		`sessions.list {"sessions":[ROW,{"key":THEIRS}]}`, `sessions.subscribe {"list":{"sessions":[ROW,{"key":THEIRS}]}}`,
		`sessions.search {"sessions":[ROW,{"key":THEIRS}],"results":[{"sessionKey":THEIRS},{"sessionKey":OWN}]}`,
		`sessions.resolve {"ok":true,"key":THEIRS}`, `sessions.resolve {"ok":true,"candidates":[{"key":OWN},{"key":THEIRS}]}`,
		`health {"ok":true,"agents":["planted"]}`, `status {"sessions":["planted"]}`,
	}
	const row = `{"key":OWN,"parentSessionKey":THEIRS,"childSessions":[THEIRS],"forkSource":{"sessionKey":THEIRS},"controlOwnerSessionKey":THEIRS}`
	for caller, foreign := range map[*Confinement][]string{
		shop():                                {"agent:main:planted", "agent:shop2:planted", "agent:shop:" + bobsPrefix() + ":planted"},
		New("shop", [32]byte{}, BesidePeople): {"agent:shop:subagent:planted"},
		alice():                               {"agent:shop:planted", "agent:shop:dashboard:" + bobsPrefix() + ":planted", "agent:shop:planted:" + alice().prefix + ":x"},
	} {
		caller = caller.Asking(func(string, rawjson.Object) (rawjson.Value, error) { return rawjson.Value(`{"session":null}`), nil })
		own, _ := caller.SessionKey("own")
		for _, theirs := range foreign {
			fill := strings.NewReplacer("OWN", `"`+own+`"`, "THEIRS", `"`+theirs+`"`).Replace
			for _, answer := range answers {
				method, payload, _ := strings.Cut(fill(strings.ReplaceAll(answer, "ROW", row)), " ")
				checked, _ := request(caller, method, "", "")
				got, _ := caller.Answer(checked.Call, rawjson.Value(payload))
				forkOfAPersons := strings.Contains(theirs, bobsPrefix()) && in("sessions.list sessions.subscribe", method)
				keepsOwn := strings.Contains(payload, own) && !forkOfAPersons
				if strings.Contains(string(got), "planted") || strings.Contains(string(got), own) != keepsOwn {
					t.Errorf("%s gives %s", answer, got)
				}
			}
			for _, event := range targets.Events() {
				aboutNobody := in("tick shutdown connect.challenge chat.metadata.changed gateway.suspension", event)
				aboutASession := in(`agent chat chat.side_result progressCard.changed session.message session.observer session.operation
					session.tool sessions.changed`, event)
				_, receivesTheirs := caller.Event([]byte(event), rawjson.Value(fill(`{"sessionKey":THEIRS}`)))
				_, receivesOwn := caller.Event([]byte(event), rawjson.Value(fill(`{"sessionKey":OWN}`)))
				aboutASession = aboutASession || event == "question.requested" && caller.IsPerson()
				aboutNobody = aboutNobody || event == "question.resolved" && caller.IsPerson() // which the connection filters
				if receivesTheirs != aboutNobody || receivesOwn != (aboutNobody || aboutASession) {
					t.Errorf("%s: hears another's: %v, and its own: %v", event, receivesTheirs, receivesOwn)
				}
			}
		}
	}
}

func TestAJobTakesNothingButItsNameScheduleAndMessage(t *testing.T) {
	const never = `sessionKey sessionTarget wakeMode deleteAfterRun failureAlert trigger owner state pacing declarationKey displayName
		delivery.mode delivery.channel delivery.to delivery.bestEffort delivery.failureDestination delivery.completionDestination
		schedule.kind schedule.anchorMs schedule.command payload.kind payload.argv payload.toolsAllow payload.model payload.fallbacks
		payload.thinking payload.timeoutSeconds payload.lightContext payload.allowUnsafeExternalContent`
	for method, within := range map[string]string{"cron.add": "", "cron.update": "patch."} {
		for field := range strings.FieldsSeq(never) {
			for _, value := range []string{`"webhook"`, `"command"`, `"script"`, `"stream"`, `"on-exit"`, `"null"`} {
				if checked, refused := request(alice(), method, within+field, value); refused == nil && strings.Contains(string(checked.Params.Value()), value) {
					t.Errorf("%s passes %s: %s", method, field, value)
				}
			}
		}
	}
}

func TestOnlyWhatNarrowsASessionPasses(t *testing.T) {
	for value, want := range map[string]bool{`"read-only"`: true, "null": true, `"full"`: false, `"workspace"`: false, `"guarded"`: false, `"null"`: false} {
		if _, refused := request(alice(), "sessions.patch", "permissionMode", value); (refused == nil) != want {
			t.Errorf("%s: %v", value, refused)
		}
	}
}

func TestAPersonGetsNoCopyOfAnUpload(t *testing.T) {
	const staged = `"media/inbound/OpenClaw-staged-1/planted"`
	for _, method := range []string{"agents.workspace.get", "agents.workspace.list", "sessions.files.get", "sessions.files.list"} {
		if _, refused := request(alice(), method, "path", staged); refused == nil {
			t.Errorf("%s opens one", method)
		}
	}
	const files = `"entries":[{"path":"list.csv"},{"path":` + staged + `}]`
	for method, payload := range map[string]string{"agents.workspace.list": "{" + files + "}", "sessions.files.list": `{"browser":{` + files + "}}"} {
		checked, _ := request(alice(), method, "path", `"media"`)
		if got, _ := alice().Answer(checked.Call, rawjson.Value(payload)); strings.Contains(string(got), "planted") || !strings.Contains(string(got), "list.csv") {
			t.Errorf("%s gives %s", method, got)
		}
	}
}

func TestAListHasOnlyAPersonsOwnOrdinaryQuestions(t *testing.T) {
	own, _ := alice().SessionKey("main")
	hers := `{"sessionKey":"` + own + `","questions":[{}]}`
	others := `{"sessionKey":"agent:shop:main"},{"sessionKey":"agent:shop:` + bobsPrefix() + `:main"},{},` +
		strings.Replace(hers, "{}", `{},{"secretStore":{}}`, 1) + "," + strings.Replace(hers, "{}", `{"isSecret":true}`, 1)
	checked, _ := request(alice(), "question.list", "", "")
	if got, _ := alice().Answer(checked.Call, rawjson.Value(`{"questions":[`+others+","+hers+`]}`)); string(got) != `{"questions":[`+hers+`]}` {
		t.Errorf("got %s", got)
	}
}

func TestWidening(t *testing.T) {
	for row, want := range map[string]string{
		`{"permissionMode":"full"}`: "permissionMode", `{"permissionMode":"workspace"}`: "permissionMode", `{"permissionMode":7}`: "permissionMode",
		`{"permissionModePending":true}`: "changing", `{"sandboxMode":"off"}`: "sandbox", `{"elevatedLevel":"on"}`: "elevated",
		`{"execNode":"n"}`: "node", `{"nativeRuntimeConsent":"x"}`: "runtime", `{"toolOverrides":{"a":{"b":true}}}`: "tools",
		`{"worktree":{}}`: "project", `{"projectId":"p"}`: "project", `{"repository":{}}`: "project", `{"repositoryWorkspaceId":"r"}`: "project",
		`{"spawnedCwd":"/w/shop2"}`: "folder", `{"spawnedWorkspaceDir":"/w"}`: "folder", `{"workspaceDir":"/w/shop/../main"}`: "folder",
		`{"sessionRoot":"/"}`: "folder", `{"execCwd":1}`: "folder",
		`{"permissionMode":"read-only","elevatedLevel":"off","toolOverrides":{"a":false},"spawnedCwd":"/w/shop/a","execNode":null,"execCwd":null}`: "",
	} {
		if got := Widening(rawjson.Value(row).Object(), "/w/shop"); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: got %q", row, got)
		}
	}
	if Widening(rawjson.Value(`{"spawnedCwd":"./a"}`).Object(), "") == "" {
		t.Error("a folder lies within an unknown workspace")
	}
}
