// What test_typescript.py runs, by name. A case asks it to stop or start the cluster, and waits for a line in answer.

import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { writeSync } from "node:fs";
import { createInterface } from "node:readline/promises";
import { setTimeout as sleep } from "node:timers/promises";

import { context, ROOT_CONTEXT, trace } from "@opentelemetry/api";
import { InvalidError, Pinion, RateLimitedError, RefusedError, UnavailableError } from "pinion-client";

const logged = [];
const logger = { warn: (message) => logged.push(message) };
const range = (count) => [...Array(count).keys()];

async function ask(what) {
  const lines = createInterface({ input: process.stdin });
  writeSync(1, `${what}\n`);
  await lines.question("");
  lines.close();
}

async function until(holds) {
  while (!(await holds())) await sleep(10);
}

const cases = {
  async many() {
    const pinion = new Pinion({ timeoutMs: 60_000 });
    const one = (runKey) =>
      pinion.run("support", { runKey }, async (run) => {
        assert.deepEqual(run.config, { model: `model-${run.version}` });
        const fails = runKey % 10 === 7;
        const line = `${runKey} ${run.id} ${run.version} ${fails ? "failed" : "completed"}\n`;
        await new Promise((written) => process.stdout.write(line, written));
        if (fails) throw new RangeError("no such order");
      });
    const some = async (first) => {
      for (let key = first; key < 20_000; key += 200)
        await one(key).catch((error) => assert(error instanceof RangeError, error));
    };
    // It is never closed: the end of the process must send what is left.
    await Promise.all(range(200).map(some));
  },

  async reports() {
    const pinion = new Pinion({ logger });
    const id = await pinion.run("support", { runKey: "good", sessionKey: "chat" }, (run) => {
      for (const value of [-1, NaN, "1", undefined]) assert.throws(() => run.metric("cost", value), InvalidError);
      run.metric("tokens", 812);
      return run.id;
    });
    pinion.feedback(id, { score: 0.5 });
    const thrown = { error: new TypeError("x" + "😀".repeat(400)), bare: Object.create(null), nothing: undefined };
    for (const [runKey, error] of Object.entries(thrown)) {
      const caught = await pinion
        .run("support", { runKey }, () => Promise.reject(error))
        .then(assert.fail, (it) => [it]);
      assert.equal(caught[0], error);
    }
    assert.equal((await pinion.invoke("support", {}, { sessionKey: "chat" })).status, "completed");
    await assert.rejects(pinion.pin("support", { runKey: "key", routing_key: "c" }), /routing_key/);
    assert.throws(() => new Pinion({ on_outage: "wait" }), /on_outage/);
    pinion.feedback("no-such-run", { score: 1 });
    await pinion.close();
    assert.equal(logged.length, 1);
    assert.match(logged[0], /1 outcomes were not reported/);
  },

  async batches() {
    const store = new AsyncLocalStorage();
    context.setGlobalContextManager({
      active: () => store.getStore() ?? ROOT_CONTEXT,
      with: (it, work) => store.run(it, work),
    });
    const pinion = new Pinion();
    const traced = async (key) => {
      const traceId = `${key + 1}`.padStart(32, "0");
      const span = trace.setSpanContext(ROOT_CONTEXT, { traceId, spanId: "00f067aa0ba902b7", traceFlags: 1 });
      const run = await context.with(span, () => pinion.pin("support", { runKey: key }));
      assert.equal(run.traceparent.slice(3, 35), traceId);
    };
    const bad = [
      ["missing", "key"],
      ["support", ""],
      ["support", "k".repeat(5e6)],
      ["support", undefined],
    ];
    const refused = ([agent, runKey]) => assert.rejects(pinion.pin(agent, { runKey }), RefusedError);
    await Promise.all([...bad.map(refused), ...range(200).map(traced)]);
    await Promise.all([refused(["support", "\ud800"]), traced(200)]);
    await ask("refuse");
    await assert.rejects(new Pinion({ timeoutMs: 2_000 }).pin("support", { runKey: 0 }), RateLimitedError);
  },

  async heartbeats() {
    const pinion = new Pinion();
    await pinion.run("support", { runKey: "held", deadlineMs: 3_000 }, async (run) => {
      await ask("withdraw");
      await until(() => run.withdrawn);
    });
    await pinion.close();
  },

  async raise() {
    const pinion = new Pinion({ timeoutMs: 2_000, buffer: 3, logger });
    const runs = await Promise.all(range(5).map((runKey) => pinion.pin("support", { runKey })));
    await ask("stop");
    await assert.rejects(pinion.pin("support", { runKey: "late" }), UnavailableError);
    await assert.rejects(pinion.invoke("support", {}), UnavailableError);
    runs.forEach((run) => run.complete());
    await pinion.close();
    assert.match(logged.join("\n"), /2 outcomes .* buffer of 3 was full\n.*3 outcomes .* the client stopped/);
  },

  async unclosed() {
    await new Pinion({ timeoutMs: 2_000 }).run("support", { runKey: "key" }, () => ask("stop"));
  },

  async wait() {
    const pinion = new Pinion({ onOutage: "wait", timeoutMs: 1_000, logger });
    await pinion.run("support", { runKey: "before" }, () => ask("stop"));
    const waiting = pinion.run("support", { runKey: "during" }, (run) => run.unpinned);
    await until(() => logged.length >= 2);
    await ask("start");
    assert.equal(await waiting, false);
    await until(() => pinion.flush());
  },

  async primary() {
    const pinion = new Pinion({ onOutage: "primary", timeoutMs: 2_000, logger });
    await pinion.pin("support", { runKey: "drawn" });
    await ask("stop");
    for (const runKey of ["new", "drawn"]) {
      await pinion.run("support", { runKey, sessionKey: "chat" }, (run) => {
        assert.deepEqual(
          [run.unpinned, run.id, run.version, run.config.model],
          [true, undefined, "1.0.0", "model-1.0.0"],
        );
      });
    }
    await assert.rejects(pinion.pin("never-seen", { runKey: "key" }), UnavailableError);
    await ask("start");
    await until(() => pinion.flush());
    assert.match(logged.join("\n"), /1 outcomes .* could not be pinned/);
    let runKey = 0;
    await until(async () => !(await pinion.pin("support", { runKey: runKey++ })).unpinned);
  },
};

await cases[process.argv[2]]();
