# A bad release, which fails only from the second turn on, and then a good one.
agent: support
via: proxy
serve: true
rate: 200..400
duration: 2m
connections: 128
users: 100000
skew: 0.5
turns: 2

play:
  default: { fail: 0.5%, delay: 40ms, metrics: { tokens: 800 } }
  2.0.0: { fail: 30%, harmFromTurn: 2 }
  3.0.0: { delay: 20ms, metrics: { tokens: 700 } }

steps:
  - at: 2s
    do: rollout start support 2.0.0 --steps 20:10s,50 --margin 5%
  - after: rolled-back
    do: rollout start support 3.0.0 --steps 20:3s,50:3s --margin 5%

expect: [rolled-back, promoted]
maxP99: 2s
maxErrors: 5%
maxExposed: 1000
