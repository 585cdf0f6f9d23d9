# Three versions of a chat agent behind the proxy. `pinion load` answers at their addresses itself.
agents:
  - id: support
    versions:
      - { version: 1.0.0, endpoint: { protocol: proxy, url: "http://127.0.0.1:${AGENT_PORT:-9100}/one" } }
      - { version: 2.0.0, endpoint: { protocol: proxy, url: "http://127.0.0.1:${AGENT_PORT:-9100}/two" } }
      - { version: 3.0.0, endpoint: { protocol: proxy, url: "http://127.0.0.1:${AGENT_PORT:-9100}/three" } }
    channels:
      stable: { primary: 1.0.0 }
