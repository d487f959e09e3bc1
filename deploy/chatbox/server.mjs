// The back end of a chat box. It holds the per-user key, and gives each visitor a token.
//
//   KEY=mg_... METHODGATE_URL=http://127.0.0.1:18788 node server.mjs
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

const { KEY, METHODGATE_URL = "http://127.0.0.1:18788", PORT = "8080" } = process.env;
const page = readFileSync(new URL("index.html", import.meta.url));

// A cookie stands in for your own login. Anyone can drop it and become a new user, so a
// public site also needs a budget on the key.
function visitor(request, response) {
  const known = /(?:^|; )visitor=([0-9a-f-]{36})/.exec(request.headers.cookie ?? "");
  if (known) return known[1];
  const id = randomUUID();
  response.setHeader("Set-Cookie", `visitor=${id}; HttpOnly; SameSite=Strict; Max-Age=2592000`);
  return id;
}

async function token(user) {
  const answer = await fetch(`${METHODGATE_URL}/methodgate/v1/tokens`, {
    method: "POST",
    headers: { Authorization: `Bearer ${KEY}` },
    body: JSON.stringify({ user, expires_in: 600 }),
  });
  const body = await answer.json();
  if (!answer.ok) throw new Error(body.error.message);
  return body.token;
}

createServer(async (request, response) => {
  if (request.headers.host === `localhost:${PORT}`) {
    // To a browser that is another origin than the one in METHODGATE_CORS_ORIGINS.
    response.writeHead(307, { Location: `http://127.0.0.1:${PORT}/` }).end();
  } else if (request.method === "GET" && request.url === "/") {
    response.writeHead(200, { "Content-Type": "text/html; charset=utf-8" }).end(page);
  } else if (request.method === "POST" && request.url === "/token") {
    try {
      const body = { url: METHODGATE_URL, token: await token(visitor(request, response)) };
      response.writeHead(200, { "Content-Type": "application/json" }).end(JSON.stringify(body));
    } catch (error) {
      console.error("no token:", error.message);
      response.writeHead(502).end();
    }
  } else {
    response.writeHead(404).end();
  }
}).listen(PORT, "127.0.0.1", () => console.log(`open http://127.0.0.1:${PORT}/`));
