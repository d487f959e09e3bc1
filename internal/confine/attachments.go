package confine

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// An agent attaches a file with a MEDIA: line. Whatever its settings, the gateway lets it name one in
// the folders that all agents share: the temporary one, where the log is by default, and media,
// delivery-queue-media and canvas in the state folder. The gateway copies the file, and hands the copy out
// by artifacts.download alone. The transcript keeps where each copy came from, so that is checked first.

// CheckAttachment passes the download of a file that an agent has attached, if it was the caller's to
// attach. For a trusted key that is any file but a log. Its error is a [*refusal.Refusal], or says why the gateway cannot tell.
func (c *Confinement) CheckAttachment(request *Checked, trusted bool, ask Asker) error {
	id := request.Params.Get("artifactId").Text()
	if !strings.Contains(strings.ToLower(id), "managed") { // its bytes are in the transcript, which the caller may read
		return nil
	}
	found, err := findAttachment(request.Params.Get("sessionKey"), id, ask)
	if err != nil {
		return err
	}
	agents, err := ask("agents.list", nil)
	if err != nil {
		return err
	}
	isForeign := func(source string) bool {
		isOwn := isOwnFile(source, Workspace(agents, c.Agent)) || found.isUpload(source)
		return !isOwn && (!trusted || logName.MatchString(source))
	}
	// A tool's picture or sound has no source. A document with none could be anything.
	isUntraced := found.kind == "" || len(found.sources) == 0 && found.kind == "document" && !trusted
	if isUntraced || slices.ContainsFunc(found.sources, isForeign) {
		const problem = "this reply attaches a file from outside the agent's workspace, so none of its files is served"
		return refusal.Forbid(authz.OutsideAgent, problem).By(Rule)
	}
	return nil
}

// An attachment is what a transcript says of one file in a reply.
type attachment struct {
	kind     string   // empty if the transcript has no such file
	sources  []string // of all the reply's files: the gateway leaves out those that fail, so the order does not tell which is whose
	messages rawjson.Value
}

// findAttachment reads the end of a transcript, and then as much as the gateway gives at once.
func findAttachment(sessionKey rawjson.Value, id string, ask Asker) (attachment, error) {
	for _, limit := range []int64{200, 5000} {
		answer, err := ask("sessions.get", rawjson.Object{}.With("key", sessionKey).With("limit", rawjson.Int(limit)))
		if err != nil {
			return attachment{}, err
		}
		messages := answer.Get("messages")
		var count int64
		for message := range messages.Items() {
			count++
			if kind := kindOfAttachment(message, id); kind != "" {
				return attachment{kind: kind, sources: message.Get("openclawDelivery").Get("mediaUrls").Texts(), messages: messages}, nil
			}
		}
		if count < limit {
			break
		}
	}
	return attachment{}, nil
}

func kindOfAttachment(message rawjson.Value, id string) string {
	for _, blocks := range message.Pick("openclawDisplayContent", "content") {
		for block := range blocks.Value.Items() {
			if block.Get("artifactId").Text() == id {
				return block.Get("type").Text()
			}
			if file := block.Get("attachment"); file.Get("artifactId").Text() == id {
				return file.Get("kind").Text()
			}
		}
	}
	return ""
}

// isUpload reports whether a source is a file that was sent in the same conversation.
func (a attachment) isUpload(source string) bool {
	if !isPlainPath(source) && !IsUpload(source) || path.Base(path.Dir(source)) != "inbound" {
		return false
	}
	for message := range a.messages.Items() {
		if hasUpload(message, "media://inbound/"+path.Base(source)) {
			return true
		}
	}
	return false
}

var (
	logName     = regexp.MustCompile(`(?i)\.log\b`)
	webAddress  = regexp.MustCompile(`^https?://`) // which the gateway fetches only from public hosts
	toolsOutput = regexp.MustCompile(`^/.*/media/tool-[\w-]+/[^/]+$`)
	pathSyntax  = regexp.MustCompile(`^[\pL\pN/._][^:\\]*$`) // so it is no URL, and starts with no ~ or quote
	escapedDots = regexp.MustCompile(`(?i)%(2e|2f|5c)`)
)

// isOwnFile reports whether a source is on the web, in the workspace, or what one of the agent's tools has made.
func isOwnFile(source, workspace string) bool {
	switch {
	case webAddress.MatchString(source):
		return true
	case !isPlainPath(source):
		return false
	case path.IsAbs(source):
		return within(source, workspace) || toolsOutput.MatchString(source)
	}
	return true // the gateway looks for it in the workspace
}

// isPlainPath reports whether a source can only be read as the path that it appears to be.
func isPlainPath(source string) bool {
	isPadded := source != strings.TrimFunc(source, trimmedByJavaScript)
	goesUp := slices.Contains(strings.Split(source, "/"), "..")
	return pathSyntax.MatchString(source) && !escapedDots.MatchString(source) && !isPadded && !goesUp
}
