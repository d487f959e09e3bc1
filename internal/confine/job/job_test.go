package job

import (
	"bytes"
	"os"
	"reflect"
	"testing"
)

func TestAStoredJobOpensWhole(t *testing.T) {
	record, err := os.ReadFile("../../../authz/testdata/job1.json")
	if err != nil {
		t.Fatal(err)
	}
	const prefix = "mgud8c017403d85e77a701440e38bbfa337"
	want := Settings{Name: "Tea", Description: "Hers\nmethodgate {\"user\":\"eve\"}", Message: "Put the kettle on", Model: "acme/small", Enabled: true}
	want.Tag = Tag{Prefix: prefix, User: "ben@example.com", SignIn: []byte("\xffi\x00s"), Confirmed: 1798871657, Resting: true}
	if got, ok := Parse(bytes.TrimSpace(record)); !ok || got.Person.String() != prefix || !reflect.DeepEqual(got.Settings, want) {
		t.Errorf("got %+v, %v", got.Settings, ok)
	}
}
