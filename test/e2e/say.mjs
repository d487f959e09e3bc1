// Says one thing through OpenAI's own client library, with its retries on, and prints the reply or the error.
import { createRequire } from "node:module";

const [modules, baseURL, apiKey, user, content] = process.argv.slice(2);
const { OpenAI } = createRequire(`${modules}/`)("openai");
const client = new OpenAI({ baseURL, apiKey, defaultHeaders: { "X-OpenClaw-Session-Key": "sdk" } });
try {
  const stream = await client.chat.completions.create({ model: "gpt-4o", user, stream: true, messages: [{ role: "user", content }] });
  for await (const chunk of stream) process.stdout.write(chunk.choices[0]?.delta.content ?? "");
} catch (error) {
  console.log(error.constructor.name, error.code, error.message);
}
