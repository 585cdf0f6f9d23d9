import { createRequire } from "node:module";

type Api = typeof import("@opentelemetry/api");

function installedApi(): Api | undefined {
  try {
    return createRequire(import.meta.url)("@opentelemetry/api");
  } catch {
    return undefined;
  }
}

const api = installedApi();

/** Those of the current OpenTelemetry span, if there is one. */
export function traceHeaders(): Record<string, string> {
  const span = api?.trace.getSpanContext(api.context.active());
  if (!span || !api?.trace.isSpanContextValid(span)) return {};
  const traceparent = `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}`;
  const tracestate = span.traceState?.serialize();
  return tracestate ? { traceparent, tracestate } : { traceparent };
}
