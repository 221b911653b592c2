import base64
import math
import unicodedata
from collections import Counter

import numpy as np
import pytest

from async_topk._passages import Passages, words
from async_topk._passages.corpus import Corpus
from async_topk._passages.matching import Matching
from async_topk._passages.passages import FEATURES
from async_topk._passages.words import split
from tests.passages.world import query


def stems(text):
    return split([text]).stems.tolist()


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("parseHeader(max_size)", "parse header max size"),
        ("Résumé ÉCOLE", "resume ecole"),
        (unicodedata.normalize("NFD", "Größe café"), "größe cafe"),
        ("rankings, ranking!", "ranki ranki"),
        ("covid19", "covid 19"),
        ("ДЛЯ", "для"),
        ("\uff21\uff22\uff23", "abc"),
        ("a\ud800b\x00c😀d", "a b c d"),
    ],
)
def test_spellings_of_a_word_have_one_stem(text, plain):
    assert stems(text) == stems(plain)
    assert len(stems(text)) == len(plain.split())


@pytest.mark.parametrize(
    ("question", "texts"),
    [
        ("東京の天気", ["京都の料理は有名です", "明日の東京の天気は晴れです", "気分がいい"]),
        ("机器学习", ["学校的机会很多", "深度学习是机器学习的分支", "今天下雨"]),
        ("อากาศวันนี้", ["ฉันชอบกินข้าว", "พยากรณ์อากาศวันนี้ฝนตก", "แมวนอน"]),
        ("서울 날씨", ["부산의 음식", "서울의 날씨는 맑다", "고양이"]),
        ("भारत की राजधानी", ["आज मौसम", "दिल्ली भारत की राजधानी है", "राम की किताब"]),
    ],
)
def test_the_matching_passage_is_found_in_any_script(question, texts):
    assert Passages.of(question, texts).matches.argmax() == 1


def test_texts_are_split_alike_in_any_groups(monkeypatch):
    texts = ["", *query(0).texts, "", "末尾"]
    whole = split(texts)
    monkeypatch.setattr(words, "_CHARACTERS_AT_ONCE", 100)
    for together, apart in zip(whole, split(texts), strict=True):
        assert together.tolist() == apart.tolist()
    assert whole.counts[:-1].tolist() == [len(text.split()) for text in texts[:-1]]


def test_bm25_and_the_best_window_agree_with_counting_by_hand():
    question, texts, _ = query(1)
    lists = [text.split() for text in texts]
    rarity = {w: math.log(61 / (sum(w in own for own in lists) + 0.5)) for w in question.split()}
    total, mean_length = sum(rarity.values()), np.mean([*map(len, lists)])
    bm25 = [
        sum(r * own.count(w) / (own.count(w) + 0.3 + 0.9 * len(own) / mean_length) for w, r in rarity.items())
        for own in lists
    ]
    windows = [
        max(sum(rarity.get(w, 0) for w in set(own[start : start + 25])) for start in range(len(own)))
        for own in lists
    ]
    matching = Matching(split([question]), Corpus(split(texts)))
    assert matching.features()[0] * total == pytest.approx(bm25)
    assert matching._windows()[-1] * total == pytest.approx(windows, abs=1e-9)


def test_the_vectors_give_the_cosines_of_the_passages():
    texts = query(2).texts
    texts += [texts[0], ""]
    frequencies = Counter(word for text in texts for word in set(text.split()))
    shared = [word for word, count in frequencies.items() if count > 1]
    counts = np.zeros((len(texts), len(shared)))
    for row, text in enumerate(texts):
        for place, word in enumerate(text.split()):
            if word in shared:
                counts[row, shared.index(word)] += 1 + 3 / (1 + place / 15)
    weights = np.sqrt(counts * [math.log(63 / (frequencies[word] + 0.5)) for word in shared])
    weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(1e-9)
    vectors = Passages.of("", texts).vectors.astype(float)
    assert vectors @ vectors.T == pytest.approx(weights @ weights.T, abs=0.003)


@pytest.mark.parametrize("question", [None, "", "?!", "unknown", "a", "a b " * 50_000], ids=range(6))
@pytest.mark.parametrize("texts", [[""], ["", " ", "..."], ["a b"] * 9, ["a " * 500_000, "b"]], ids=range(4))
def test_odd_input_gives_finite_values_that_history_can_keep(question, texts):
    passages = Passages.of(question, texts)
    kept = Passages.from_json(passages.to_json(), len(texts))
    assert passages.features.shape == (len(texts), FEATURES)
    for name in ("features", "profiles", "vectors"):
        assert np.array_equal(getattr(kept, name), getattr(passages, name))
    assert passages.has_hits == (question is not None and question[:1] == "a" and "a" in texts[0])


def test_a_long_list_has_no_matrix_over_all_pairs():
    question, texts, _ = query(3, rows=1000)
    assert Passages.of(question, texts).vectors.shape == (1000, 128)


def test_what_is_kept_does_not_depend_on_which_words_were_used():
    question, texts = "cat sleeping", ["the cat is sleeping", "the dog is running", "cat and dog", "sleeping"]
    cipher = str.maketrans("abcdefghijklmnopqrstuvwxyz", "nopqrstuvwxyzabcdefghijklm")
    plain = Passages.of(question, texts)
    enciphered = Passages.of(question.translate(cipher), [text.translate(cipher) for text in texts])
    for name in ("features", "profiles", "vectors"):
        assert getattr(enciphered, name) == pytest.approx(getattr(plain, name), abs=1e-3)


@pytest.mark.parametrize("damage", ["!", "AAAA", base64.b64encode(b"\xff\x7f" * 2 * FEATURES).decode()])
def test_damaged_values_are_refused(damage):
    with pytest.raises(ValueError, match=r"base64|size|not all numbers"):
        Passages.from_json(Passages.of("a", ["a", "b"]).to_json() | {"features": damage}, 2)
