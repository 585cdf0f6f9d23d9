"""A stand-in for a model's server. It speaks OpenAI's chat completions, and needs no account and no model."""

import argparse
import json
import random
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

ANSWERS = {
    "small-1": "Your order has shipped.",
    "small-2": "Your order arrives Thursday.",
    "flaky-2": "Your order arrives Thursday.",
}


class Server(ThreadingHTTPServer):
    request_queue_size = 1024


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        try:
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            model, asked = str(request["model"]), " ".join(str(message["content"]) for message in request["messages"])
        except (ValueError, KeyError, TypeError):
            return self.answer(400, {"error": {"message": "expected a model and messages"}})
        if self.path != "/v1/chat/completions" or model not in ANSWERS:
            return self.answer(404, {"error": {"message": f"/v1/chat/completions has the models {', '.join(ANSWERS)}"}})
        if model.startswith("flaky") and random.random() < 0.5:
            return self.answer(500, {"error": {"message": "the model is overloaded"}})
        words = ANSWERS[model].split()
        usage = {"prompt_tokens": len(asked.split()), "completion_tokens": len(words)}
        usage["total_tokens"] = sum(usage.values())
        head = {"id": f"chat-{random.getrandbits(64):x}", "created": int(time.time()), "model": model}
        if request.get("stream"):
            return self.stream(head, words, usage if (request.get("stream_options") or {}).get("include_usage") else {})
        choice = {"index": 0, "message": {"role": "assistant", "content": ANSWERS[model]}, "finish_reason": "stop"}
        self.answer(200, {**head, "object": "chat.completion", "choices": [choice], "usage": usage})

    def stream(self, head: dict[str, Any], words: list[str], usage: dict[str, int]) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        frames: list[dict[str, Any]] = [{"choices": [{"index": 0, "delta": {"content": f"{word} "}}]} for word in words]
        frames.append({"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})
        frames.extend([{"choices": [], "usage": usage}] if usage else [])
        for data in [*(json.dumps({**head, "object": "chat.completion.chunk", **each}) for each in frames), "[DONE]"]:
            frame = f"data: {data}\n\n".encode()
            self.wfile.write(b"%x\r\n%s\r\n" % (len(frame), frame))
        self.wfile.write(b"0\r\n\r\n")

    def answer(self, status: int, body: dict[str, Any]) -> None:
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
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    try:
        server = Server(("127.0.0.1", port), Handler)
    except (OSError, OverflowError) as error:
        raise SystemExit(f"cannot listen on port {port}: {error}") from None
    with server, suppress(KeyboardInterrupt):
        server.serve_forever()


if __name__ == "__main__":
    main()
