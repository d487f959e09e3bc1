// A real OpenID provider on loopback, with a login form of its own that asks only for a name.
// Its people are in a JSON file, which it reads each time: {"name": {"email": …, "groups": […]}}.
import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { text } from "node:stream/consumers";

const [modules, port, callback, peopleFile] = process.argv.slice(2);
const { default: Provider } = await import(createRequire(`${modules}/`).resolve("oidc-provider"));
const people = () => JSON.parse(readFileSync(peopleFile, "utf8"));

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "methodgate", client_secret: "client-secret", redirect_uris: [callback], grant_types: ["authorization_code", "refresh_token"] }],
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["cookie-secret"] },
  claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
  rotateRefreshToken: true,
  features: { devInteractions: { enabled: false }, revocation: { enabled: true } },
  findAccount: (_, sub) => people()[sub] && { accountId: sub, claims: () => ({ sub, email_verified: true, ...people()[sub] }) },
  renderError: (ctx, out) => void (ctx.body = JSON.stringify(out)),
});

async function interact(request, response) {
  const { prompt, params, session } = await provider.interactionDetails(request, response);
  if (prompt.name === "consent") {
    const grant = new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    return provider.interactionFinished(request, response, { consent: { grantId: await grant.save() } });
  }
  if (request.method === "POST") {
    const accountId = new URLSearchParams(await text(request)).get("name");
    return provider.interactionFinished(request, response, { login: { accountId } });
  }
  response.setHeader("Content-Type", "text/html");
  response.end(`<form method="post"><label>Who are you? <input name="name" autofocus></label></form>`);
}

const handle = provider.callback();
createServer((request, response) => {
  if (request.url.startsWith("/interaction/")) interact(request, response).catch((error) => response.end(String(error)));
  else handle(request, response);
}).listen(port, "127.0.0.1", () => console.log("listening"));
