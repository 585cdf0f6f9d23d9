// The same trivial agent for Pinion and for Restate. Arguments: which of them, and a port.

const [kind, port] = process.argv.slice(2);

function forPinion() {
  const answer = (request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", () => response.end(JSON.stringify(JSON.parse(Buffer.concat(chunks)).input ?? {})));
  };
  return require("node:http").createServer(answer);
}

function forRestate() {
  // Its SDK needs this, and Node 20 lacks it.
  Promise.withResolvers ??= () => {
    const parts = {};
    parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
    return parts;
  };
  const restate = require("@restatedev/restate-sdk");
  const support = restate.service({ name: "support", handlers: { answer: async (_, input) => input } });
  return require("node:http2").createServer(restate.createEndpointHandler({ services: [support] }));
}

(kind === "restate" ? forRestate() : forPinion()).listen(port, "127.0.0.1", () => console.log("ready"));
