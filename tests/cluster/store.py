"""A small S3 server on loopback, which can fail and can limit keys to a prefix as Amazon's does."""

import hashlib
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape


class Store:
    """One bucket, `b`. `fault(request)` may give a status to answer with. `requests` lists all that came."""

    def __init__(self):
        self.objects, self.uploads, self.requests = {}, {}, []
        self.allowed, self.fault = "", lambda request: None

    def answer(self, request):
        method, key, query = request.method, request.key, request.query
        if status := self.fault(request):
            return status, _xml("Error", Code="SlowDown" if status == 503 else "AccessDenied", Message="as planned")
        if request.bucket != "b":
            return 404, _xml("Error", Code="NoSuchBucket")
        missing = method == "GET" and key and key not in self.objects
        if not (key or query.get("prefix", "")).startswith(self.allowed) or (missing and self.allowed):
            return 403, _xml("Error", Code="AccessDenied", Message="Access Denied")
        if "uploads" in query or "uploadId" in query:
            return self._in_parts(request)
        if not key:
            keys = sorted(key for key in self.objects if key.startswith(query["prefix"]))
            entries = (_xml("Contents", Key=key, ETag=_etag(self.objects[key])) for key in keys)
            return 200, b"<ListBucketResult>%s</ListBucketResult>" % b"".join(entries)
        if method == "GET":
            return (404, _xml("Error", Code="NoSuchKey")) if missing else (200, self.objects[key])
        if method == "PUT":
            self.objects[key] = request.body
        else:
            self.objects.pop(key, None)
        return 200, b""

    def _in_parts(self, request):
        key, query = request.key, request.query
        if request.method == "GET":
            keys = [key for key in self.uploads if key.startswith(query["prefix"])]
            return 200, b"<Result>%s</Result>" % b"".join(_xml("Upload", Key=key, UploadId="1") for key in keys)
        if "uploads" in query:
            self.uploads[key] = {}
        elif request.method == "PUT":
            self.uploads[key][int(query["partNumber"])] = request.body
        elif (parts := self.uploads.pop(key)) and request.method == "POST":
            self.objects[key] = b"".join(parts[number] for number in sorted(parts))
        return 200, _xml("Result", UploadId="1")

    def under(self, prefix):
        return {key.removeprefix(f"{prefix}/") for key in self.objects if key.startswith(f"{prefix}/")}


def _xml(tag, **fields):
    return f"<{tag}>{''.join(f'<{name}>{escape(value)}</{name}>' for name, value in fields.items())}</{tag}>".encode()


def _etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


@contextmanager
def serving(store):
    """Gives the server's address."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def respond(self):
            url, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            bucket, _, key = unquote(url.path[1:]).partition("/")
            query, signature = dict(parse_qsl(url.query, True)), self.headers.get("Authorization")
            request = SimpleNamespace(method=self.command, bucket=bucket, key=key, query=query, body=body)
            request.signature = signature
            store.requests.append(request)
            status, content = store.answer(request)
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.send_header("ETag", _etag(body or content))
            self.end_headers()
            self.wfile.write(content * (self.command != "HEAD"))

        do_GET = do_PUT = do_POST = do_DELETE = do_HEAD = respond

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
