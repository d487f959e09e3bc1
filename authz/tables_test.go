package authz

import (
	"os"
	"strings"
	"testing"

	"methodgate/internal/tsv"
)

// These tests state what must hold apart from the tables, so that a wrong row fails them.

func TestProfileAsksWhatTheGatewayDoes(t *testing.T) {
	policy := policyOf(Config{Profile: OpenClaw2026_9}, "{}")
	compared := 0
	for row := range tsv.Rows(string(must(os.ReadFile("testdata/refusals-2026.9.6.tsv")))) {
		for method := range strings.FieldsSeq(row[1]) {
			compared++
			want := row[0]
			if method == "sessions.delete" { // which asks for less with archivedOnly
				want = "operator.write"
			}
			operator := policy.Decide(Principal{Role: Operator}, []byte(method))
			node := policy.Decide(Principal{Role: Node}, []byte(method))
			if want == "node" && (operator.Reason != WrongRole || !node.Allow) || want != "node" && (operator.Missing.String() != want || node.Allow) {
				t.Errorf("%s needs %s: an operator gets %+v, and a node %+v", method, want, operator, node)
			}
		}
	}
	if compared != 478 {
		t.Errorf("compared %d methods", compared)
	}
	for _, method := range []string{"health", "device.scopes.requestUpgrade", "device.scopes.waitUpgrade"} { // which need no scope
		if node := policy.Decide(Principal{Role: Node}, []byte(method)); node.Allow != (method == "health") {
			t.Errorf("a node gets %+v", node)
		}
	}
}

func TestNoKeyGetsACredentialUnasked(t *testing.T) {
	policy := policyOf(Config{Profile: OpenClaw2026_9}, "keys: [{name: k, scopes: [operator.admin], hash: '"+HashKey("k").String()+"'}]")
	key := policy.KeyNamed("k")
	for method := range strings.FieldsSeq(`attach.grant channels.pairing.approve device.pair.approve device.pair.setupCode device.scopes.requestUpgrade
		device.scopes.waitUpgrade device.token.rotate mcp.authLogin models.authLogin models.authSetApiKey node.pair.approve
		node.pair.list node.pair.verify plugins.credentials.inspect portal.list portal.open push.web.subscribe secrets.resolve
		secrets.store.list session.members.add session.publicShare.set session.visibility.set tools.github.authorize.poll
		tools.github.authorize.start tools.github.configure users.authConnect.answer users.authConnect.start
		users.github.authorize.cancel users.github.authorize.poll users.github.authorize.start users.github.disconnect
		users.linkAuthProfile users.linkChannelIdentity users.linkEmail users.selectModelAccount users.setRole
		users.unlinkAuthProfile users.unlinkChannelIdentity web.login.start web.login.wait`) {
		if d := policy.Decide(Principal{Role: Operator, Scopes: Admin, Key: key}, []byte(method)); d.Reason != Credentials {
			t.Errorf("%s: %+v", method, d)
		}
	}
}
