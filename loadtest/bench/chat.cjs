// Both ends of a streamed chat. Arguments: `serve PORT`, `time URL KEY COUNT` or `hold URL KEY COUNT`.

const http = require("node:http");

const [role, place, key, count] = process.argv.slice(2);
// The same clock in every process.
const now = () => Number(process.hrtime.bigint() / 1000n);
const median = (values) => values.sort((one, other) => one - other)[values.length >> 1];

/** Each word is the time at which it was sent. A stream that is held gets one a second, and never ends. */
function serve(request, response) {
  let body = "";
  request.on("data", (chunk) => (body += chunk));
  request.on("end", () => {
    const isHeld = body.includes("hold");
    const send = (choice) => {
      const frame = { id: "1", object: "chat.completion.chunk", created: 1, model: "bench", choices: [choice] };
      response.write(`data: ${JSON.stringify(frame)}\n\n`);
    };
    let left = isHeld ? Infinity : 10;
    const next = () => {
      if (left-- > 0) return send({ index: 0, delta: { content: `at ${now()}` } });
      send({ index: 0, delta: {}, finish_reason: "stop" });
      clearInterval(timer);
      response.end("data: [DONE]\n\n");
    };
    const timer = setInterval(next, isHeld ? 1000 : 20);
    response.on("close", () => clearInterval(timer)).writeHead(200, { "content-type": "text/event-stream" });
    next();
  });
}

const agent = new http.Agent({ keepAlive: true });

function ask(content) {
  const headers = { authorization: `Bearer ${key}`, "content-type": "application/json" };
  return new Promise((resolve, reject) => {
    const answered = (answer) => (answer.statusCode === 200 ? resolve(answer) : reject(new Error(answer.statusCode)));
    const request = http.request(`${place}/chat/completions`, { method: "POST", agent, headers }, answered);
    request
      .on("error", reject)
      .end(JSON.stringify({ model: "bench", stream: true, messages: [{ role: "user", content }] }));
  });
}

/** Prints the median microseconds until the first byte, and from the sending of each later word to its arrival. */
async function time() {
  const [firsts, laters] = [[], []];
  for (let asked = 0; asked < count; asked++) {
    const [began, arrivals] = [now(), []];
    for await (const chunk of await ask("time")) {
      for (const [, sent] of String(chunk).matchAll(/at (\d+)/g)) arrivals.push([now(), Number(sent)]);
    }
    firsts.push(arrivals[0][0] - began);
    laters.push(...arrivals.slice(1).map(([arrived, sent]) => arrived - sent));
  }
  console.log(median(firsts), median(laters));
}

/** Prints how many streams are still open after ten seconds. */
async function hold() {
  let open = 0;
  const one = async () => (await ask("hold")).on("close", () => open--).resume() && open++;
  for (let asked = 0; asked < count; asked += 100) await Promise.all(Array.from({ length: 100 }, one));
  await new Promise((resolve) => setTimeout(resolve, 10_000));
  console.log(open);
  process.exit();
}

if (role === "serve") http.createServer(serve).listen(place, "127.0.0.1", 4096, () => console.log("ready"));
else ({ time, hold })[role]();
