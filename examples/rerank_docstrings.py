"""Searches the docstrings of Python's own library, with a real reranker.

It needs the `local` extra. Run it twice: the second run uses what the first learned.
"""

import inspect
import time
from importlib import import_module

from sklearn.feature_extraction.text import TfidfVectorizer

from async_topk import Reranker

MODULES = """
    asyncio base64 bisect collections difflib functools glob heapq inspect itertools
    json logging os random re shutil statistics subprocess tempfile textwrap threading
    time traceback urllib.parse
"""
QUESTIONS = [
    "How do I copy a directory with everything in it?",
    "How can I wait for several tasks, with a timeout?",
    "What turns a JSON string into Python objects?",
    "How do I create a temporary file that deletes itself?",
    "How can I run a command and capture its output?",
    "What is the way to split a URL into its parts?",
    "How do I cache the results of a function?",
    "How can I count how often each element occurs?",
    "What compares two lists of lines?",
    "How can I pick random items without repeating any?",
    "How can I wrap a long paragraph to a fixed width?",
    "What computes the standard deviation of a sample?",
    "How can one thread wait until another signals it?",
    "What finds all the file names that match a pattern?",
    "How do I print the traceback of an exception?",
    "What keeps a list sorted as I insert into it?",
]

# A document is a string, or a dict or an object with a text.
documents = [
    {"name": f"{module}.{name}", "text": f"{name}: {member.__doc__[:600]}"}
    for module in MODULES.split()
    for name, member in inspect.getmembers(import_module(module), callable)
    if not name.startswith("_") and member.__doc__
]

# Your own search engine or vector store takes the place of this retriever.
vectorizer = TfidfVectorizer(stop_words="english", sublinear_tf=True)
vectors = vectorizer.fit_transform(document["text"] for document in documents)


def retrieve(question):
    scores = (vectors @ vectorizer.transform([question]).T).toarray().ravel()
    best = (-scores).argsort(kind="stable")[:60]
    return [documents[row] for row in best], scores[best]


model = "cross-encoder/ms-marco-MiniLM-L6-v2"
with Reranker(model, folder="tuning", k=5, recall=0.95) as reranker:
    for question in QUESTIONS:
        candidates, scores = retrieve(question)
        started = time.perf_counter()
        hits = reranker.rank(question, candidates, scores=scores)
        seconds = time.perf_counter() - started
        read, best = hits.result.cost_fraction, hits[0].document["name"]
        print(f"{seconds:4.1f} s, read {read:4.0%}: {question} {best}")
        # This loop would outrun the fit. A web service leaves the line out.
        reranker.wait()
    status = reranker.status()

saving = status.saved / (status.saved + status.cost)
print(f"{status.queries} questions so far, with {saving:.0%} of the reading saved")
