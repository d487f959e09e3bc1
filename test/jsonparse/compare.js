// Reads main.go's lines, and parses each message as the gateway would.
const assert = require("node:assert/strict");
const parse = (hex) => { try { return JSON.parse(Buffer.from(hex, "hex").toString()); } catch { return undefined; } };
const owner = (key) => /^agent:([^:]+):(?!\s*(?::|agent:|$))/.exec(key.trim().toLowerCase())?.[1];
const counts = { messages: 0, accepted: 0, "accepted for a bound key": 0, "refused, though JSON.parse finds a request": 0 };

const lines = require("node:readline").createInterface({ input: process.stdin });
lines.on("line", (line) => {
  const [hex, fault, method, sentHex] = line.split("\t");
  const [request, sent, what] = [parse(hex), parse(sentHex), Buffer.from(hex, "hex").toString()];
  const isRequest = request?.type === "req" && typeof request.id === "string" && typeof request.method === "string";
  counts.messages++;
  if (fault) {
    counts["refused, though JSON.parse finds a request"] += isRequest;
    return assert(!isRequest || fault === "repeated_key" || fault === "not_utf8", what);
  }
  counts.accepted++;
  assert(isRequest && request.method === JSON.parse(method), what);
  if (sent === null) return;

  // What is sent names only shop, and is what the client meant.
  counts["accepted for a bound key"]++;
  for (const key of [sent.sessionKey, sent.key, ...(sent.keys ?? [])]) assert(key === undefined || owner(key) === "shop", what);
  const meant = { ...request.params };
  const full = (key) => (key.startsWith("agent:shop:") ? key : "agent:shop:" + key);
  for (const name of ["sessionKey", "key"]) if (meant[name]) meant[name] = full(meant[name]);
  if (meant.keys) meant.keys = meant.keys.map(full);
  if (request.method === "sessions.search") meant.scope = { agentId: "shop", ...meant.scope };
  else if (request.method !== "sessions.preview") meant.agentId ??= "shop";
  if (meant.idempotencyKey) meant.idempotencyKey = "mg0000000000000000-" + meant.idempotencyKey;
  if (request.method === "chat.send") delete meant.sessionId;
  assert.deepEqual(sent, meant, what);
  assert(sent.keys || (sent.scope ?? sent).agentId === "shop", what);
});
lines.on("close", () => console.log(`Node ${process.version} agrees:`, counts));
