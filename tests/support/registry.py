"""A stand-in for a schema registry, on loopback, written from the documentation of its REST API.

It has only what casegate and Confluent's Python serializers ask for.
"""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class StandInRegistry:
    def __init__(self):
        self.schemas, self.subjects = [], {}
        #: Set to a status that every request then gets.
        self.failing = None
        self.refused = 0
        self.logins = set()
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                registry.logins.add(self.headers.get("Authorization"))
                status, found = registry.answer(unquote(urlsplit(self.path).path), body)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(found).encode())

            do_GET = do_POST = answer  # noqa: N815

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def register(self, subject, entry):
        """Return the id of an entry, which has `schema` and perhaps more."""
        if entry not in self.schemas:
            self.schemas.append(entry)
            self.subjects.setdefault(subject, []).append(entry)
        return self.schemas.index(entry) + 1

    def answer(self, path, body):
        if self.failing:
            self.refused += 1
            return self.failing, {"error_code": self.failing, "message": "Away"}
        if found := re.fullmatch(r"/schemas/ids/(\d+)", path):
            if 0 < int(found[1]) <= len(self.schemas):
                return 200, self.schemas[int(found[1]) - 1]
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if found := re.fullmatch(r"/subjects/(.+)/versions/(\d+)", path):
            return 200, self.subjects[found[1]][int(found[2]) - 1]
        if found := re.fullmatch(r"/subjects/(.+)/versions", path):
            return 200, {"id": self.register(found[1], entry := json.loads(body))} | entry
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
