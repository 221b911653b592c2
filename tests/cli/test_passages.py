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
    """This service prefers long texts, and charges a token for each word, and one for a judge's answer."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "documents" in body:
            words = [len(text.split()) for text in body["documents"]]
            data = [{"index": at, "relevance_score": count / 10} for at, count in enumerate(words)]
            reply = {"data": data, "usage": {"total_tokens": sum(words)}}
        else:
            words = [len(body["messages"][-1]["content"].split()) - 1]
            chances = {"yes": words[0] / 20, "no": 1 - words[0] / 20}
            top = [{"token": token, "logprob": math.log(chance)} for token, chance in chances.items()]
            choice = {"message": {"content": "no"}, "logprobs": {"content": [top[1] | {"top_logprobs": top}]}}
            reply = {"choices": [choice], "usage": {"prompt_tokens": words[0], "completion_tokens": 1}}
        self.server.charged.append(sum(reply["usage"].values()))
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
    assert f"Bill: {sum(charged) * 5e-8:.8f}".rstrip("0") + " " in out
    assert f"6 input and {sum(charged) - 6} output tokens" in out
    (query,) = read_history("past", load_config("topk.toml").attributes)._queries
    assert query.tokens["paid"].sum() == pytest.approx(sum(charged), abs=0.1)


def test_a_blank_text_costs_nothing(cli, charged):
    code, _, err = cli("query --context query=q", TABLE.replace("one two\n", "\n"))
    assert code == 2
    assert charged == []
    assert "id 'c'" in err


@pytest.mark.parametrize(("arguments", "tokens"), [([], 7), (["--text", "a b"], 2), (["-"], 1)])
def test_check_sends_one_text(cli, charged, arguments, tokens):
    code, out, _ = cli(["check", "--json", "--context", "query=q", *arguments], TABLE)
    answer_tokens = int("judge" in Path("topk.toml").read_text())
    assert code == 0
    assert charged == [json.loads(out)["tokens"]] == [tokens + answer_tokens]


def test_check_makes_up_a_question_and_a_text(cli, charged):
    assert cli("check").code == 0
    assert len(charged) == 1


@pytest.mark.parametrize("charged", ["rerank"], indirect=True)
def test_check_takes_an_id_from_the_sources_own_texts(cli, charged):
    config = Path("topk.toml").read_text()
    Path("topk.toml").write_text(config.replace('model = "m"', 'model = "m", texts = { d7 = "a b" }'))
    assert json.loads(cli("check --json").out)["id"] == "d7"
    assert charged == [2]


def test_check_says_how_to_give_the_context_that_a_source_lacks(cli):
    source = 'source.url = "http://127.0.0.1:1/{context.user}"'
    Path("topk.toml").write_text(f"[attributes.a]\nweight = 1\ncost = 1\n{source}")
    assert "give it with --context" in cli("check --id 1").out
