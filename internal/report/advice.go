package report

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/report/health"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
	"methodgate/internal/upstream/release"
	"methodgate/internal/upstream/safety"
)

const day = 24 * time.Hour

// Unreachable counts a failure to reach the gateway, and logs it.
func (r *Reporter) Unreachable(err error) {
	r.UpstreamErrors.Add(1)
	r.Health.Set(health.GatewayUnreachable, err)
}

// UntrustedProxy tells the owner of a peer whose forwarding headers are ignored.
func (r *Reporter) UntrustedProxy(peer netip.Addr) {
	const message = "a peer that is not in METHODGATE_TRUSTED_PROXIES sends forwarding headers: they are ignored, " +
		"so all its clients share its address; list it if it is your proxy"
	r.Advise(10*time.Minute, slog.LevelWarn, message, slog.String("peer", peer.String()))
}

// CheckNodes tells the owner of the nodes that are connected with a key, and await approval.
func (r *Reporter) CheckNodes(ctx context.Context, gateway *upstream.Gateway) {
	defer r.Recover("the check of nodes", func() {})
	keys, _ := gateway.NodesAwaitingApproval(ctx) // doctor tells of a failure
	if keys != nil {
		const message = "a node's commands await approval, and do not work until then: " + upstream.NodeApprovalFix
		r.Advise(time.Minute, slog.LevelWarn, message, slog.Any("keys", keys))
	}
}

// CeilingIgnored tells the owner why clients are refused that the gateway has granted more than the ceiling.
func (r *Reporter) CeilingIgnored() {
	const message = "the gateway ignores X-OpenClaw-Scopes, so a client that asks for more than METHODGATE_MAX_SCOPES is refused: " +
		"give it a key, with methodgate key add, or update the gateway"
	r.Advise(time.Minute, slog.LevelError, message)
}

// CheckAttribution tells the owner if an answer says that the gateway does not trust the sidecar.
func (r *Reporter) CheckAttribution(resp *http.Response) {
	const message = "the gateway answered proxy_attribution_required: gateway.trustedProxies in its config must list " +
		`the address that methodgate connects from, and not the client's; on one host that is ["127.0.0.1", "::1"]`
	if upstream.WantsAttribution(resp) {
		r.Advise(time.Minute, slog.LevelError, message)
	}
}

// The messages that a client gets when the sidecar cannot go on for a reason that is not the client's.
const (
	CannotAuthenticate = "the key is valid, but methodgate cannot sign in to the gateway; its log tells the owner why"
	CannotCheckSession = "the gateway cannot say now whether this session is wider than its agent"
	lockedOut          = "the key is valid, but the gateway has locked methodgate out after too many wrong tokens; " +
		"wait until that ends"
)

// AuthFailure returns what to tell a key's holder of a refusal that is about the sidecar's
// own secret. The gateway's words would make the client take its key for wrong, and stop trying.
func AuthFailure(why *upstream.Rejection) (message string, wait time.Duration) {
	if why.Cause() == upstream.LockedOut {
		return lockedOut, max(why.RetryAfter, time.Second)
	}
	return CannotAuthenticate, time.Second
}

// ProviderRefused tells the owner that a run has failed at the model's provider.
func (r *Reporter) ProviderRefused(key *authz.Key) {
	const message = "the model's provider refuses the gateway's own key for it, so runs fail: the gateway's log names the provider"
	r.Advise(time.Minute, slog.LevelError, message, slog.String("key", key.Name))
}

// SecretRefusedOnHTTP tells the owner of a secret that works only on the socket.
func (r *Reporter) SecretRefusedOnHTTP() {
	r.Advise(time.Minute, slog.LevelError, "the gateway takes METHODGATE_UPSTREAM_TOKEN on its socket, and not on HTTP; its log says why")
}

// SessionUnchecked logs why the gateway could not be asked about a session.
func (r *Reporter) SessionUnchecked(err error) {
	const message = "the gateway does not say whose a session is, or how wide, so a bound key is kept from it"
	r.Advise(time.Minute, slog.LevelWarn, message, slog.Any("error", err))
}

// SessionUnrestored logs why a session that the gateway has archived could not be brought back.
func (r *Reporter) SessionUnrestored(err error) {
	r.Advise(time.Minute, slog.LevelWarn, "cannot restore an archived session for its next run", slog.Any("error", err))
}

// JobsUnsupervised logs why people's jobs could not be listed, or turned off or on.
func (r *Reporter) JobsUnsupervised(err error) {
	r.adminCallFailed("cannot turn people's jobs off or on", err)
}

// JobsUnavailable logs why a person's call about their jobs could not be made.
func (r *Reporter) JobsUnavailable(err error) {
	r.adminCallFailed("cannot reach people's jobs", err)
}

// RunUnstopped logs why a run that had to be stopped goes on.
func (r *Reporter) RunUnstopped(err error) { r.adminCallFailed("cannot stop a run", err) }

func (r *Reporter) adminCallFailed(message string, err error) {
	if why, refused := errors.AsType[*upstream.Rejection](err); refused && why.Cause() == upstream.NotPaired {
		message += ": approve methodgate's own device with `openclaw devices approve`"
	}
	r.Advise(time.Minute, slog.LevelError, message, slog.Any("error", err))
}

// ModelUnset logs why a session could not be given a key's model. err is nil if the gateway chose another.
func (r *Reporter) ModelUnset(model string, err error) {
	const message = "the gateway does not give a session the first of a key's models, so its runs are refused: " +
		"methodgate doctor checks the name"
	r.Advise(time.Minute, slog.LevelError, message, slog.String("model", model), slog.Any("error", err))
}

// KeyRefused tells the owner why the gateway did not let a valid key in. It names a fix
// only for a cause that it knows.
func (r *Reporter) KeyRefused(key *authz.Key, who protocol.Identity, why *upstream.Rejection) {
	const refused = "the gateway refused a valid key's connection"
	code := slog.String("code", why.Code)
	name := slog.String("key", key.Name)
	switch why.Cause() {
	case upstream.WrongSecret:
		r.Health.Set(health.TokenRefused, why)
	case upstream.LockedOut:
		r.Advise(time.Minute, slog.LevelError, "the gateway has locked methodgate out after too many wrong tokens from its "+
			"address or a page's origin; the present token may well be right", code, slog.Duration("wait", why.RetryAfter))
	case upstream.NotPaired:
		r.Advise(time.Minute, slog.LevelWarn, refused+": approve the device with `openclaw devices approve`",
			code, name, slog.String("device", who.DeviceID()))
	case upstream.OriginNotAllowed:
		r.Advise(time.Minute, slog.LevelWarn, refused+": list the browser's origin in gateway.controlUi.allowedOrigins", code, name)
	case upstream.ProtocolMismatch:
		r.Advise(time.Minute, slog.LevelWarn, refused+": the client and the gateway share no protocol version, "+
			"so update the older one", code, name)
	case upstream.Starting:
		r.Advise(time.Minute, slog.LevelInfo, "the gateway takes no connections yet, and clients will try again", code)
	case upstream.OtherAuth, upstream.OtherCause:
		r.Advise(time.Minute, slog.LevelWarn, refused+"; the gateway's log says why", code, name)
	}
}

// CheckRelease returns why a key that is bound to an agent cannot use this gateway, or nil.
func (r *Reporter) CheckRelease(version string) error {
	const (
		tooOld = "a key that is bound to an agent needs gateway " + release.Tested + " or later: " +
			"an older one may name agents in ways that methodgate does not check"
		newer = "the tables that keep a key to its agent were checked against gateway " + release.Tested +
			", and not against this newer one: look for a newer methodgate"
	)
	gateway := slog.String("gateway", version[:min(len(version), 40)])
	order := release.Compare(version)
	if order < 0 {
		r.Advise(time.Minute, slog.LevelError, tooOld, gateway)
		return errors.New(tooOld)
	}
	if order > 0 {
		r.Advise(day, slog.LevelWarn, newer, gateway)
	}
	return nil
}

// CheckMethods tells the owner, once, if the gateway has methods that the policy does not know.
func (r *Reporter) CheckMethods(policy *authz.Policy, advertised []string) {
	count := int64(len(advertised))
	if r.comparedMethods.Swap(count) == count || len(policy.Unlisted(advertised)) > 0 {
		return
	}
	unknown := slices.DeleteFunc(slices.Clone(advertised), policy.Knows)
	if len(unknown) == 0 || r.warnedOfMethods.Swap(true) {
		return
	}
	profile, left := authz.FittingProfile(advertised)
	r.Log.Warn("the gateway advertises methods that the policy does not know, and only an admin can call them: "+
		"set METHODGATE_PROFILE=auto, or name them in the policy file",
		slog.Int("unknown", len(unknown)), slog.String("fitting_profile", string(profile)), slog.Int("unknown_to_it", left))
}

// AgentUnsafe tells the owner which of the gateway's settings stops an agent's runs.
func (r *Reporter) AgentUnsafe(agent string, finding *safety.Finding) {
	const message = "the runs of an agent's keys are refused; methodgate doctor lists all that is missing"
	r.Log.LogAttrs(context.Background(), slog.LevelError, message,
		slog.String("agent", agent), slog.String("setting", finding.Setting),
		slog.String("problem", finding.Problem), slog.String("fix", finding.Fix))
}

// ModelUnsafe tells the owner of a run that is refused for the model that it would use.
func (r *Reporter) ModelUnsafe(key *authz.Key, finding *safety.Finding) {
	r.Advise(time.Minute, slog.LevelError, "a key's run is refused for the model that it has chosen",
		slog.String("key", key.Name), slog.String("setting", finding.Setting), slog.String("fix", finding.Fix))
}

// SettingsUnread logs why the gateway could not be asked for its settings.
func (r *Reporter) SettingsUnread(err error) {
	const message = "the gateway does not say what its settings are, so bound keys cannot start runs"
	r.Advise(time.Minute, slog.LevelWarn, message, slog.Any("error", err))
}
