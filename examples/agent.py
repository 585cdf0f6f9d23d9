"""A support agent in two versions. Version 2 also says what happens next."""

import argparse
import json
import random
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TOPICS = {
    "money back": ("Your refund is approved.", "It reaches your account in three days."),
    "order": ("Your order has shipped.", "It arrives on Thursday."),
}
OTHERWISE = ("I have passed this to a colleague.", "You will hear from us today.")


def reply(version: int, text: str) -> str:
    answer, next_step = next((lines for topic, lines in TOPICS.items() if topic in text.lower()), OTHERWISE)
    return answer if version == 1 else f"{answer} {next_step}"


class Agent(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, version: int, port: int, fail: float) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.version, self.fail = version, fail


class Handler(BaseHTTPRequestHandler):
    server: Agent
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        try:
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["input"]["text"]
        except (ValueError, KeyError, TypeError):
            text = None
        if not isinstance(text, str):
            self.answer(400, {"error": 'expected an input such as {"text": "Where is my order?"}'})
        elif random.random() < self.server.fail:
            # Not a 5xx: Pinion would retry that, and hide most of these failures.
            self.answer(422, {"error": "I did not understand that"})
        else:
            self.answer(200, {"text": reply(self.server.version, text)})

    def answer(self, status: int, body: dict[str, str]) -> None:
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", type=int, choices=(1, 2))
    parser.add_argument("port", type=int)
    parser.add_argument("--fail", type=float, default=0, metavar="SHARE", help="fail this share of calls, such as 0.3")
    options = parser.parse_args()
    if not 0 <= options.fail <= 1:
        parser.error("--fail takes a share from 0 to 1, such as 0.3")
    try:
        agent = Agent(options.version, options.port, options.fail)
    except (OSError, OverflowError) as error:
        raise SystemExit(f"cannot listen on port {options.port}: {error}") from None
    with agent, suppress(KeyboardInterrupt):
        agent.serve_forever()


if __name__ == "__main__":
    main()
