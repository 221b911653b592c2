"""Right and wrong replies, as they go on the wire."""

import json
import time
from email.utils import formatdate

from aiohttp import web

from async_topk._types import Floats


class Refusal(Exception):
    """Ends a request with an error status."""

    def __init__(self, status: int, reason: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.headers = headers

    def response(self) -> web.Response:
        return web.json_response({"error": str(self)}, status=self.status, headers=self.headers)


def retry_after(seconds: int, *, as_date: bool = False) -> dict[str, str]:
    if not as_date:
        return {"Retry-After": str(seconds)}
    # Both dates come from one reading of the clock, so their difference is right in virtual time too.
    now = time.time()
    return {"Date": formatdate(now, usegmt=True), "Retry-After": formatdate(now + seconds, usegmt=True)}


def values_body(values: Floats | dict[str, Floats]) -> bytes:
    if isinstance(values, dict):
        fields = ",".join(f"{json.dumps(name)}:{_json_list(column)}" for name, column in values.items())
        return f'{{"values":{{{fields}}}}}'.encode()
    return f'{{"values":{_json_list(values)}}}'.encode()


def _json_list(values: Floats) -> str:
    return repr(values.tolist()).replace("nan", "null")


def html_page() -> web.Response:
    return web.Response(text="<html><body>Back soon.</body></html>", content_type="text/html")


def hang_up(request: web.BaseRequest, *, half_way_through: bytes | None = None) -> web.Response:
    if (transport := request.transport) is not None:
        if (body := half_way_through) is not None:
            head = f"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
            transport.write(head.encode() + body[: len(body) // 2])
        transport.close()
    # aiohttp wants a response, and discards it when it finds the connection closing.
    return web.Response()
