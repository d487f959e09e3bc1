// Chats with the agent shop through OpenAI's own client library, and prints the answers.
import { createRequire } from "node:module";

const [modules, baseURL, apiKey] = process.argv.slice(2);
const { OpenAI } = createRequire(`${modules}/`)("openai");
const client = new OpenAI({ baseURL, apiKey, maxRetries: 0 });
const model = "openclaw/shop";
const ask = (content, stream) => client.chat.completions.create({ model, stream, messages: [{ role: "user", content }] });

console.log(JSON.stringify((await client.models.list()).data));
console.log((await ask("word-plain", false)).choices[0].message.content);
for await (const chunk of await ask("word-stream", true)) process.stdout.write(chunk.choices[0]?.delta.content ?? "");
console.log((await client.responses.create({ model, input: "word-response" })).output_text);
await new OpenAI({ baseURL, apiKey: "mg_wrong" }).models.list().catch((error) => console.log(error.message));
