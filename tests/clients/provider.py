"""Answers as OpenAI's and Anthropic's APIs do, the same every time. The model's name says how the call goes."""

import gzip
import json
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

WORDS = ["Grüße", " from", ' the "model"']
TEXT = "".join(WORDS)
ERROR = {"type": "overloaded_error", "code": "overloaded", "message": "it went wrong"}


def chat(request):
    head = {"id": "chat-1", "created": 1, "model": request["model"]}
    usage = {"prompt_tokens": 7, "completion_tokens": 3, "total_tokens": 10}
    choice = {"index": 0, "message": {"role": "assistant", "content": TEXT}, "finish_reason": "stop"}
    chunk = {**head, "object": "chat.completion.chunk"}
    frames = [{**chunk, "choices": [{"index": 0, "delta": {"content": word}}]} for word in WORDS]
    frames.append({**chunk, "choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})
    if request.get("stream_options", {}).get("include_usage"):
        frames.append({**chunk, "choices": [], "usage": usage})
    whole = {**head, "object": "chat.completion", "choices": [choice], "usage": usage}
    return whole, [*frames, "[DONE]"], {"error": ERROR}


def responses(request):
    part = {"type": "output_text", "text": TEXT, "annotations": []}
    message = {"type": "message", "id": "msg-1", "role": "assistant", "status": "completed", "content": [part]}
    begun = {"id": "resp-1", "object": "response", "created_at": 1, "model": request["model"], "output": []}
    usage = {"input_tokens": 7, "output_tokens": 3, "total_tokens": 10}
    whole = {**begun, "status": "completed", "error": None, "output": [message], "usage": usage}
    frames = [{"type": "response.created", "response": begun}]
    frames += [{"type": "response.output_text.delta", "item_id": "msg-1", "delta": word} for word in WORDS]
    failed = {"type": "response.failed", "response": {**begun, "status": "failed", "error": ERROR}}
    return whole, [*frames, {"type": "response.completed", "response": whole}], failed


def messages(request):
    begun = {"id": "msg-1", "type": "message", "role": "assistant", "model": request["model"], "content": []}
    usage = {"input_tokens": 7, "output_tokens": 3}
    frames = [
        {"type": "message_start", "message": {**begun, "usage": {**usage, "output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": word}} for word in WORDS),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 3}},
        {"type": "message_stop"},
    ]
    whole = {**begun, "content": [{"type": "text", "text": TEXT}], "stop_reason": "end_turn", "usage": usage}
    return whole, frames, {"type": "error", "error": ERROR}


APIS = {"/v1/chat/completions": chat, "/v1/responses": responses, "/v1/messages": messages}


class Server(ThreadingHTTPServer):
    daemon_threads = True


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        model = request["model"]
        whole, frames, failure = APIS[self.path](request)
        if model.isdigit():
            self.answer(int(model), {"type": "error", "error": ERROR})
        elif not request.get("stream"):
            self.answer(200, whole)
        else:
            self.stream({"fails": [*frames[:2], failure], "dies": frames[:2]}.get(model, frames), model != "dies")

    def begin(self, status, headers):
        self.send_response(status)
        for name, value in {"x-request-id": "request-1", "request-id": "request-1", **headers}.items():
            self.send_header(name, value)
        self.end_headers()

    def answer(self, status, body):
        data, headers = json.dumps(body).encode(), {"Content-Type": "application/json", "Retry-After": "7"}
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            data, headers["Content-Encoding"] = gzip.compress(data), "gzip"
        self.begin(status, {**headers, "Content-Length": len(data)})
        self.wfile.write(data)

    def stream(self, frames, ends):
        self.begin(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        for frame in frames:
            name = f"event: {frame['type']}\n" if "type" in frame else ""
            data = f"{name}data: {frame if frame == '[DONE]' else json.dumps(frame, ensure_ascii=False)}\n\n".encode()
            # Chunks end in the middle of frames and of characters.
            for start in range(0, len(data), 37):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(data[start : start + 37]), data[start : start + 37]))
        self.wfile.write(b"0\r\n\r\n" if ends else b"")
        self.close_connection = not ends

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass
