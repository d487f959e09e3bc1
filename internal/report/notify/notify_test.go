package notify

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/usage/store"
)

func TestANameMakesNoMentionLinkOrMarkup(t *testing.T) {
	active := regexp.MustCompile("[<>@&#~*|\\[\\]():/\\\\.`\n\u202e]")
	for _, name := range []string{"<!channel>", "@here", "[a](http://b.c)", "www.example.com", "`\n# x", "~town-square", "&lt;", "a\u202eb"} {
		message := OfBudget("k", name, store.Low, store.BudgetStatus{})
		_, shown, _ := strings.Cut(message.Text, "the user `")
		shown, _, _ = strings.Cut(shown, "` of the key")
		if shown == "" || active.MatchString(shown) || message.User != name {
			t.Errorf("%q gives %+v", name, message)
		}
	}
	if got := inert("Zoë O'Neill-山田"); got != "`Zoë O'Neill-山田`" {
		t.Errorf("a plain name gives %s", got)
	}
}

func TestOnlyAFailureThatMayPassIsTriedAgain(t *testing.T) {
	seen := make(chan string, 10)
	statuses := make(chan int, 5)
	for _, status := range []int{http.StatusBadGateway, http.StatusOK, http.StatusNotFound, http.StatusFound, http.StatusOK} {
		statuses <- status
	}
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var message Message
		_ = json.NewDecoder(r.Body).Decode(&message) // or its text is empty
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(<-statuses)
		seen <- message.Text
	}))
	defer receiver.Close()

	var log launch.Output
	address, _ := url.Parse(receiver.URL + "/hooksecret")
	sender := New(address, slog.New(slog.NewTextHandler(&log, nil)))
	for text := range strings.FieldsSeq("a b c d") {
		sender.Send(Message{Text: text})
	}
	go sender.Run(t.Context())
	for want := range strings.FieldsSeq("a a b c d") {
		select {
		case got := <-seen:
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		case <-time.After(time.Minute):
			t.Fatalf("%q never came", want)
		}
	}
	if !strings.Contains(log.String(), "status 404") || strings.Contains(log.String(), "hooksecret") {
		t.Errorf("the log has %s", &log)
	}
}

func TestAReceiverThatIsDownHoldsNobodyUpAndIsNotNamed(t *testing.T) {
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer receiver.Close()
	address, _ := url.Parse(receiver.URL + "/hooksecret")
	sender := New(address, slog.New(slog.DiscardHandler))
	for range maxQueued + 3 {
		sender.Send(Message{})
	}
	if dropped := sender.dropped.Load(); dropped != 3 {
		t.Errorf("it has dropped %d", dropped)
	}
	if problem, isFinal := sender.post(t.Context(), receiver.Client(), nil); problem != "it does not answer" || isFinal {
		t.Errorf("got %q, %v", problem, isFinal)
	}
}
