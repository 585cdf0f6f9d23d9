/// <reference lib="esnext.disposable" preserve="true" />

export { InvalidError, PinionError, RateLimitedError, RefusedError, UnavailableError } from "./errors.js";
export { type Invoked, Pinion } from "./pinion.js";
export type { Run } from "./run.js";
export type { OnOutage, Options } from "./settings.js";
export type { Feedback, InvokeKeys, Key, Outcome, RunKeys } from "./wire.js";
