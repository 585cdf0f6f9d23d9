// Makes one call with the official Node package, and prints all that it gives. Arguments: API, base URL, key, request.

import OpenAI from "openai";

const [api, base, apiKey, text] = process.argv.slice(2);
const [client, request, got] = [new OpenAI({ baseURL: `${base}/v1`, apiKey, maxRetries: 0 }), JSON.parse(text), []];

try {
  const answer = await (api === "chat"
    ? client.chat.completions.create({ messages: [{ role: "user", content: "Hello" }], ...request })
    : client.responses.create({ input: "Hello", ...request }));
  for await (const item of request.stream ? answer : [answer]) got.push(item);
} catch (error) {
  got.push([error.constructor.name, error.message, error.headers?.get("retry-after"), error.requestID]);
}
// fetch drops the chunks that it has not handed over when a connection breaks, so only the error is certain.
console.log(JSON.stringify(request.model === "dies" ? got.slice(-1) : got));
