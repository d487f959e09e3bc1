package feed

import (
	"log/slog"
	"testing"

	"methodgate/internal/rawjson"
	"methodgate/internal/report"
)

type fragile struct {
	Listener
	heard, missed int
}

func (f *fragile) OnEvent(event *Event) {
	if string(event.Name) == "bad" {
		panic("bad")
	}
	f.heard++
}

func (f *fragile) OnGap() { f.missed++ }

func TestAPanicCostsOneEventAndCountsAsAGap(t *testing.T) {
	listener := &fragile{}
	r := reader{report: report.New(nil, slog.New(slog.DiscardHandler)), listeners: []Listener{listener}}
	for _, name := range []string{"chat", "bad", "chat"} {
		r.read(rawjson.Value(`{"event":"` + name + `","payload":{"sessionKey":"k"}}`).Object())
	}
	if listener.heard != 2 || listener.missed != 1 || r.report.Panics.Load() != 1 {
		t.Errorf("got %+v", listener)
	}
}
