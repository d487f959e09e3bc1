package pages

// A Notice is a page's title, and what it has to say.
type Notice struct {
	Title, Text string
	SignIn      bool // the way on is to sign in, and not to go back
}

// An Ending is why a browser is no longer let in.
type Ending string

// The endings. Each but Unsettled has a notice.
const (
	SignedOut Ending = "signed_out"
	Gone      Ending = "gone"
	Blocked   Ending = "blocked"
	Revoked   Ending = "revoked"
	Expired   Ending = "expired"
	Forgotten Ending = "forgotten"
	Unsettled Ending = "unsettled" // the provider has to be asked, which loading any page does
)

// Notice returns the words for an ending, and for any other text those for a browser that has no key.
func (e Ending) Notice() Notice {
	const askAgain = " Ask whoever runs this site for a new one."
	switch e {
	case SignedOut:
		return Notice{Title: "You are signed out", Text: "This browser's tabs and tokens are signed out too.", SignIn: true}
	case Gone:
		return Notice{Title: "Your sign-in has ended", Text: "The service that you sign in with no longer confirms it.", SignIn: true}
	case Blocked:
		return Notice{Title: "You have no access here", Text: "Whoever runs this site has blocked your account."}
	case Revoked:
		return Notice{Title: "Your link no longer works", Text: "It has been revoked or replaced." + askAgain}
	case Expired:
		return Notice{Title: "Your link has expired", Text: "Its time is over." + askAgain}
	case Forgotten, Unsettled:
	}
	return Notice{Title: "This browser is not signed in", Text: "Open the link that you were given to come back."}
}
