package purge

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"methodgate/internal/confine"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// The gateway has no method or setting that drops its copies of deleted transcripts: it applies resetArchiveRetention only
// when it prunes a job's sessions. Its search index and its database's free pages keep the words too. Debian 12's sqlite3
// is too old for that database, so this uses the Node that the gateway runs on.
const eraseCopies = `  To erase the copies of all its deleted conversations, stop the gateway, and run:
    cd "$STATE/agents/%s" && rm -f sessions/*.deleted.* && node -e "
      const db = new (require('node:sqlite').DatabaseSync)('agent/openclaw-agent.sqlite');
      db.prepare('DELETE FROM session_transcript_archives WHERE reason = ?').run('deleted');
      db.prepare('INSERT INTO session_transcript_fts(session_transcript_fts) VALUES (?)').run('optimize');
      db.exec('VACUUM'); db.close()"
`

const elsewhere = `- Their uploads, in $STATE/media/inbound, where nothing says whose each is. attachments.ttlHours makes it drop old ones.
- The results of their jobs' runs and the names of their sessions, in $STATE/state/openclaw.sqlite and in its log.
- Any fork that you have made of a conversation of theirs, which is your own session.
`

// Remains says what the gateway still holds once a leaver's things are deleted, and how to remove that.
func (l *Leaver) Remains(ctx context.Context, gateway *upstream.Gateway, things []Thing) (string, error) {
	agents, err := gateway.Call(ctx, "agents.list", nil)
	if err != nil {
		return "", err
	}
	config, err := gateway.Call(ctx, "config.get", nil)
	if err != nil {
		return "", err
	}

	var text strings.Builder
	text.WriteString("The gateway still holds the following, on its host. $STATE is its state folder, by default ~/.openclaw.\n")
	for _, agent := range l.agents(things) {
		workspace := confine.Workspace(agents, agent)
		if workspace == "" { // the agent is deleted
			continue
		}
		fmt.Fprintf(&text, "- The workspace %.300q, with what the agent has written and copies of pictures that were sent.\n", workspace)
		fmt.Fprintf(&text, "- Copies of the deleted transcripts, in $STATE/agents/%s.\n", agent)
		switch {
		case !slices.Contains(l.ownAgents(), agent):
			fmt.Fprintf(&text, eraseCopies, agent)
		case safety.ParseRevision(config).IncludesAgents(): // from which the gateway deletes no agent
			const byHand = "  That agent was theirs alone. To remove it, take %s out of agents.entries, and delete those two folders.\n"
			fmt.Fprintf(&text, byHand, agent)
		default:
			const remove = "  That agent was theirs alone. To remove it with both folders, run this, and empty the trash:\n" +
				"    openclaw agents delete %s --force\n"
			fmt.Fprintf(&text, remove, agent)
		}
	}
	return text.String() + elsewhere, nil
}
