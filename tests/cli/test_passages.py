"""A reranker and a judge that are priced by token, from the config and the command line."""

import json
import math
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from async_topk import load_config, read_history

TABLE = "id,retriever,text\na,3,one\nb,2,one two three\nc,1,one two\n"
SOURCES = {
    "rerank": 'type = "rerank", service = "voyage", model = "m"',
    "judge": 'type = "judge", model = "m", prompt = "{context.query} {text}"',
}


class Service(BaseHTTPRequestHandler):
    """Prefers long texts, and charges a token for each word."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "documents" in body:
            words = [len(text.split()) for text in body["documents"]]
            data = [{"index": at, "relevance_score": count / 10} for at, count in enumerate(words)]
            reply = {"data": data, "usage": {"total_tokens": sum(words)}}
        else:
            words = [len(body["messages"][-1]["content"].split()) - 1]
            chances = {"yes": words[0] / 10, "no": 1 - words[0] / 10}
            top = [{"token": token, "logprob": math.log(chance)} for token, chance in chances.items()]
            choice = {"message": {"content": "no"}, "logprobs": {"content": [top[1] | {"top_logprobs": top}]}}
            reply = {"choices": [choice], "usage": {"prompt_tokens": words[0], "completion_tokens": 0}}
        self.server.charged.append(sum(words))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture(params=SOURCES)
def charged(request):
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.charged = []
        source = f'{{ {SOURCES[request.param]}, url = "http://127.0.0.1:{server.server_port}/v1" }}'
        Path("topk.toml").write_text(
            "attributes.retriever = { weight = 0, cost = 0 }\n"
            f"attributes.paid = {{ weight = 1, token_cost = 5e-8, source = {source} }}\n"
        )
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server.charged
        server.shutdown()
        thread.join()


def test_a_table_of_passages_is_reranked_and_billed_by_token(cli, charged):
    code, out, _ = cli("query --context query=q --record past", TABLE)
    assert (code, [line.split()[1] for line in out.splitlines()[2:5]]) == (0, ["b", "c", "a"])
    assert sum(charged) == 6
    assert "Bill: 0.0000003 " in out
    assert "6 input and 0 output tokens" in out
    (query,) = read_history("past", load_config("topk.toml").attributes)._queries
    assert query.tokens["paid"].sum() == pytest.approx(6, abs=0.1)


def test_a_blank_text_costs_nothing(cli, charged):
    code, _, err = cli("query --context query=q", TABLE.replace("one two\n", "\n"))
    assert code == 2
    assert charged == []
    assert "id 'c'" in err


@pytest.mark.parametrize(("arguments", "tokens"), [([], 7), (["--text", "a b"], 2), (["-"], 1)])
def test_check_sends_one_text(cli, charged, arguments, tokens):
    code, out, _ = cli(["check", "--json", "--context", "query=q", *arguments], TABLE)
    assert (code, json.loads(out)["tokens"], charged) == (0, tokens, [tokens])
