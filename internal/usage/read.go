package usage

import (
	"cmp"
	"context"
	"slices"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/usage/store"
)

// A transcript is what one reading of a session has found.
type transcript struct {
	sessionStatus
	messages []message // the last ones
	counted  int       // how many of them an earlier reading has been through
	logged   []call    // those behind them
	cut      bool      // there may be yet more behind those
}

// read asks for a session's status, and then for its calls back to where they have been counted.
func (l *Ledger) read(ctx context.Context, db *store.Store, sessionKey string) (found transcript, err error) {
	key := rawjson.String(sessionKey)
	// Of all methods, only this one knows of a run whose session has yet to be stored.
	history, err := l.config.Ask(ctx, "chat.history", rawjson.Object{}.With("sessionKey", key).With("limit", rawjson.Int(1)))
	if err != nil {
		return found, err
	}
	found.sessionStatus = readStatus(sessionKey, history.Get("sessionInfo").Object())
	found.clock = cmp.Or(found.clock, l.config.Clock().Round(0))
	isOld := func(at time.Time) bool { return !at.IsZero() && !db.Wants(at, found.clock) }

	const fewest, most = 8, 8 << 9
	for limit := fewest; limit <= most; limit *= 8 {
		answer, err := l.config.Ask(ctx, "sessions.get", rawjson.Object{}.With("key", key).With("limit", rawjson.Int(int64(limit))))
		if err != nil {
			return found, err
		}
		found.messages = nil
		found.counted = 0
		for written := range answer.Get("messages").Items() {
			found.messages = append(found.messages, readMessage(written, ""))
		}
		if len(found.messages) == 0 && history.Get("totalMessages").Int() == 0 {
			return found, nil
		}
		found.counted = countedIn(found.messages, db)
		reachesCounted := found.counted > 0 || len(found.messages) > 0 && isOld(found.messages[0].at)
		// An estimate starts from the last reported call, which several stopped replies can have pushed out of view.
		lacksBase := len(found.messages) == fewest && limit == fewest && !slices.ContainsFunc(found.messages, message.reported)
		if reachesCounted && !lacksBase {
			return found, nil
		}
		if len(found.messages) < limit {
			break
		}
	}
	// The gateway stops at 8 MiB, and at the last reset, and says nothing of either.
	if len(found.messages) > 0 && found.messages[0].seq <= 1 && found.messages[0].kind != "reset" {
		return found, nil
	}
	return found, l.readLog(ctx, key, &found, isOld)
}

// needsPriceList reports whether a call that is still to be counted may cost what only the gateway's config tells.
func (t transcript) needsPriceList(db *store.Store) bool {
	_, hasPrice := db.Price(t.model)
	lacksCost := func(m message) bool { return m.role == "assistant" && (!m.reported() || m.needsPriceList()) }
	return !hasPrice || slices.ContainsFunc(t.messages[t.counted:], lacksCost) || slices.ContainsFunc(t.logged, call.needsPriceList)
}

// countedIn returns how many of the messages come before the last mark, or have it.
func countedIn(messages []message, db *store.Store) int {
	for i, m := range slices.Backward(messages) {
		if db.Knows(m.mark()) {
			return i + 1
		}
	}
	return 0
}

// readLog adds the calls in the gateway's log of a session, which goes back past its resets.
func (l *Ledger) readLog(ctx context.Context, key rawjson.Value, found *transcript, isOld func(time.Time) bool) error {
	const most = 1000 // the gateway gives no more
	answer, err := l.config.Ask(ctx, "sessions.usage.logs", rawjson.Object{}.With("key", key).With("limit", rawjson.Int(most)))
	if err != nil {
		return err
	}
	entries := slices.Collect(answer.Get("logs").Items())
	for _, entry := range entries {
		if logged := readLogged(entry); logged.tokens().total() > 0 && !isOld(logged.at) {
			logged.model = found.model
			found.logged = append(found.logged, logged)
		}
	}
	found.cut = len(entries) == most && !isOld(readLogged(entries[0]).at)
	return nil
}

// countAll counts the calls in a transcript, and notes how far that went.
func (l *Ledger) countAll(s *session, found transcript, seen observedUsage) {
	age := func(made call) time.Duration {
		if made.at.IsZero() {
			return 0
		}
		return min(found.clock.Sub(made.at), l.config.Clock().Sub(made.at)) // in doubt, it counts toward the present
	}
	// What comes after a mark is new, whatever its time.
	for _, made := range calls(found.messages, found.counted, found.sessionStatus, seen) {
		if found.counted > 0 || made.at.IsZero() || l.db.Wants(made.at, found.clock) {
			l.count(s.person, made, age(made))
		}
	}
	if found.cut && len(found.logged) > 0 {
		if known, _ := found.logged[0].dedupKeys(s.person.id); !l.db.Knows(known[0]) {
			l.giveUp(s, found.model, errTooLong)
		}
	}
	for _, made := range found.logged {
		l.count(s.person, made, age(made))
	}
	// What a user's message or a tool's result has cost depends on what follows it.
	for _, m := range slices.Backward(found.messages) {
		if m.role != "user" && m.role != "toolResult" {
			l.note(m.mark())
			break
		}
	}
}
