"""Measures Pinion beside its peers. Needs Linux, a release build, Node, and the packages in docs/performance.md.

Usage: python3 loadtest/bench/bench.py [SECTION...]    With none, the table of peers.
"""

import os
import resource
import subprocess
import sys

from earlier import baseline, build, prepare
from expiry import expiry
from features import amounts, client, imports, install_client, rollout, tracing
from generator import generator
from machine import watching_the_machine
from neighbours import neighbours, tenfold
from peers import batches, calls, install, starts, three_nodes
from proxy import install_litellm, proxy
from scale import agents, console, growth, waiting
from stress import failover, overload, soak

PEERS = (starts, batches, calls, three_nodes)
FEATURES = (tracing, rollout, amounts, client, imports)
OTHERS = (growth, agents, console, waiting, *FEATURES, failover, overload, neighbours, tenfold, soak, generator)
EARLIER = (build, baseline, expiry)
INSIDE = "BENCH_IN_NAMESPACE"


def main() -> None:
    sections = {each.__name__: each for each in (*PEERS, proxy, *OTHERS, *EARLIER)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()}; expected any of {', '.join(sections)}")
    chosen = [sections[name] for name in sys.argv[1:]] or list(PEERS)
    # Wherever it is named, `build` goes first: `baseline` runs the binary that it keeps.
    chosen.sort(key=lambda section: section is not build)
    if INSIDE not in os.environ:
        if starts in chosen or calls in chosen:
            install()
        if proxy in chosen:
            install_litellm()
        if client in chosen:
            install_client()
        if {*EARLIER, starts, batches, calls} & set(chosen):
            prepare(will_build=build in chosen)
        # With only loopback, no peer can reach out, as Restate does to look for updates.
        os.execvpe("unshare", ["unshare", "-rn", sys.executable, *sys.argv], {**os.environ, INSIDE: "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for section in chosen:
        with watching_the_machine():
            section()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
